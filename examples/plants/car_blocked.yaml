# yaml-language-server: $schema=../../config.schema.json
# A kinematic bicycle that must pass an obstacle on its left or right, so the control law jumps. Source:
# github.com/clementlarisa/seq-ampc (examples/vehicle_obs), for Clement et al., arXiv:2603.24503.
# The READMEs give no accuracy figures.
# Theirs: model, weights (acados multiplies the stage cost by dt), horizon, speed limits, terminal ellipsoid
# (before its tightening). Ours: one fixed obstacle on the line to the target, and initial states behind it; they draw
# 0 to 2 obstacles for each initial state in a 40 m square. Its radius is 1 m for their 0.55 m, which a step of up to
# 1.5 m would jump over. Their input rows couple steering and acceleration; we read them as the box below.
# Not expressed: the tube, and feedback acting within a step. The inputs are held, and the cost is on their
# distance from that feedback.
results: ../../results/plants/car_blocked
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  car_blocked:
    states:
      px: {sample: [-20, -15]}
      py: {sample: [-1.5, 1.5]}
      psi: {sample: [-0.15, 0.15]}
      v: {sample: [1, 8], bounds: [0, 15]}
    inputs:
      delta: {bounds: [-0.25, 0.25]}
      a: {bounds: [-6, 3]}
    define:
      wheelbase: 2.5657
      to_go: 40 * (px**2 + py**2) + 5 * psi**2 + 8.82 * v**2
      effort: 4 * (delta + 0.268187 * psi)**2 + 2 * (a + 0.16766 * v)**2
    ode:
      px: v * cos(psi)
      py: v * sin(psi)
      psi: v * tan(delta) / wheelbase
      v: a
    dt: 0.16
    horizon: 25
    cost:
      stage: 0.16 * (9 * (px**2 + py**2) + 0.3 * psi**2 + v**2 + effort)
      terminal: to_go
    constraints:
      - {expression: (px + 8)**2 + py**2 >= 1}
      - {expression: to_go <= 5.863914**2, steps: last}
