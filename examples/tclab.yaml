# yaml-language-server: $schema=../config.schema.json
# A two-heater board: the Temperature Control Lab. docs/tutorials/output-feedback.md walks through this file.
# The model is a rough one. Each heater warms its block, and its sensor lags behind. What the model
# gets wrong ends up in the two loads, which are estimated. Temperatures in °C, heat in %, time in s.
results: ../results/tclab
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  tclab:
    states:
      H1: {sample: [18, 62]}
      H2: {sample: [18, 62]}
      T1: {sample: [18, 60]}
      T2: {sample: [18, 60]}
    inputs:
      Q1: {bounds: [0, 100], step_weight: 0.002}
      Q2: {bounds: [0, 100], step_weight: 0.002}
    references:
      r1: {sample: [30, 55]}
      r2: {sample: [30, 55]}
    parameters:
      load1: {sample: [-15, 15]} # in °C of the steady temperature
      load2: {sample: [-15, 15]}
    define: {room: 22, gain1: 0.65, gain2: 0.4, block: 25, lag: 120}
    ode:
      H1: (room - H1 + 0.15 * (H2 - H1) + gain1 * Q1 + load1) / block
      H2: (room - H2 + 0.15 * (H1 - H2) + gain2 * Q2 + load2) / block
      T1: (H1 - T1) / lag
      T2: (H2 - T2) / lag
    dt: 10
    horizon: 15
    cost: {stage: (T1 - r1)^2 + (T2 - r2)^2}
    sensors: {T1: 0.1, T2: 0.1}
    estimate: [load1, load2]
    uncertain: {gain1: [0.55, 0.75], gain2: [0.32, 0.48], lag: [90, 160]}
    set_point_changes: 2
    closed_loop: {noise: 0.02}
