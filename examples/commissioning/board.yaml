# yaml-language-server: $schema=../../config.schema.json
# The Temperature Control Lab before it has been measured. docs/tutorials/commissioning.md walks
# through this file. Temperatures in °C, heat in %, time in s.
run: {controllers: [auto], embeddings: [], observers: [], studies: []}
systems:
  board:
    states:
      H1: {sample: [18, 62]}
      H2: {sample: [18, 62]}
      T1: {sample: [18, 60]}
      T2: {sample: [18, 60]}
    inputs:
      Q1: {bounds: [0, Q_max], step_weight: effort}
      Q2: {bounds: [0, 100], step_weight: effort}
    references:
      r1: {sample: [30, 50]}
      r2: {sample: [30, 45]}
    parameters:
      load1: {sample: [-10, 10]} # in °C of the steady temperature
      load2: {sample: [-10, 10]}
    define: {room: 21, gain1: 0.5, gain2: 0.5, link: 0.1, block: 30, lag: 100, effort: 0.003, Q_max: 100}
    tunable: {effort: [0.002, 0.1], Q_max: [70, 100]}
    ode:
      H1: (room - H1 + link * (H2 - H1) + gain1 * Q1 + load1) / block
      H2: (room - H2 + link * (H1 - H2) + gain2 * Q2 + load2) / block
      T1: (H1 - T1) / lag
      T2: (H2 - T2) / lag
    dt: 10
    horizon: 15
    cost: {stage: (T1 - r1)^2 + (T2 - r2)^2}
    sensors: {T1: 0.1, T2: 0.1}
    estimate: [load1, load2]
    set_point_changes: 2
