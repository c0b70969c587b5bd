# yaml-language-server: $schema=../../config.schema.json
# Finite-control-set current control of a three-level converter on a 400 V,
# 50 Hz grid, in per unit. Source: github.com/TAU-Power-Electronic-Systems/Soft4PES
# (examples/grid/rl_grid_direct_mpc_curr_ctr.py). No figures for a learned controller.
# Theirs: plant, dt, horizon (729 sequences at most), switching price, the ban on going from -1 to 1 in one step,
# and the range of the set points. They price |change|, which equals its square under that ban.
# Changed: written in the grid's rotating frame, and integrated accurately where they predict by Euler. The set
# points are constant states. The box of currents is ours. Positions that differ by the same amount in all three
# phases give the same voltage, so optima can tie: judge by cost, not by move.
results: ../../results/plants/inverter
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  inverter:
    states:
      i_d: {sample: [-0.2, 1.2]}
      i_q: {sample: [-0.7, 0.2]}
      angle: {sample: [-3.141593, 3.141593], period: 2 * pi}
      want_d: {sample: [0, 1]}
      want_q: {sample: [-0.5, 0]}
    inputs:
      s_a: {values: [-1, 0, 1], step_weight: 0.005, max_step: 1}
      s_b: {values: [-1, 0, 1], step_weight: 0.005, max_step: 1}
      s_c: {values: [-1, 0, 1], step_weight: 0.005, max_step: 1}
    previous_input: true
    define:
      base_volts: 400 * sqrt(2 / 3)
      base_amps: 18 * sqrt(2)
      L: 0.005 + 0.003
      Rs: 0.07 + 0.1
      w: 314.159265
      v_alpha: 375 * (2 * s_a - s_b - s_c) / 3
      v_beta: 375 * (s_b - s_c) / sqrt(3)
      v_d: v_alpha * cos(angle) + v_beta * sin(angle)
      v_q: v_beta * cos(angle) - v_alpha * sin(angle)
      error: (i_d - want_d)**2 + (i_q - want_q)**2
    ode:
      i_d: (v_d - base_volts) / (L * base_amps) - Rs * i_d / L + w * i_q
      i_q: v_q / (L * base_amps) - Rs * i_q / L - w * i_d
      angle: w + 0 * angle
      want_d: 0 * want_d
      want_q: 0 * want_q
    dt: 0.0001
    horizon: 2
    cost: {stage: error, terminal: error}
