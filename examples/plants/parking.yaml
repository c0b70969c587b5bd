# yaml-language-server: $schema=../../config.schema.json
# A unicycle that parks at a pose. It cannot move sideways, so from beside the goal it must choose between
# going forwards and backwards, and the law jumps. Source: Mehrez's MPC workshop,
# github.com/MMehrez/MPC-and-MHE-implementation-in-MATLAB-using-Casadi (Codes_casadi_v3_5_5/MPC_code,
# Sim_1_MPC_Robot_PS_sing_shooting.m). It gives no figures for a learned controller.
# Theirs: model, weights, dt, horizon, goal, the limits on speeds and on the map, and no terminal cost.
# Changed: the ODE is integrated accurately, where they take one Euler step. The sampling box is ours, and
# holds their one start (0, 0, 0). The heading is not wrapped, as in the source.
results: ../../results/plants/parking
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  parking:
    states:
      x: {sample: [0, 2], bounds: [-2, 2]}
      y: {sample: [0, 2], bounds: [-2, 2]}
      heading: {sample: [-1.5708, 1.5708]}
    inputs:
      v: {bounds: [-0.6, 0.6]}
      omega: {bounds: [-0.785398, 0.785398]}
    ode:
      x: v * cos(heading)
      y: v * sin(heading)
      heading: omega
    dt: 0.2
    horizon: 20
    cost: {stage: (x - 1.5)**2 + 5 * (y - 1.5)**2 + 0.1 * heading**2 + 0.5 * v**2 + 0.05 * omega**2}
