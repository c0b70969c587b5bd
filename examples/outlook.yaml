# yaml-language-server: $schema=../config.schema.json
# Every study: warm starts, infrequent feedback, control from one sensor, constraints, a guarantee.

results: ../results/examples/outlook

run:
  systems: [cstr, bemporad_quadratic, swing]
  parametrizations: [alpha, temperature, concentration, noisy_temperature]
  controllers: [tuned, refined]
  observers: []
  studies: [warm_start, sparse_feedback, policy_observer, constraints, guarantee]

systems:
  cstr:
    parametrizations:
      temperature: {measure: [T_r], history: 2}
      concentration: {measure: [C_A], history: 2}
      noisy_temperature: {measure: [T_r], history: 4, noise: {T_r: 0.002}}

  # A nonlinear plant with a state constraint, which only the guard can keep.
  swing:
    states:
      angle: {sample: [-1.5, 1.5]}
      speed: {sample: [-1, 1], bounds: [-1, 1]}
    inputs:
      torque: {bounds: [-2, 2]}
    ode: {angle: speed, speed: torque + sin(angle)}
    dt: 0.1
    horizon: 10
    cost: {Q: [[1, 0], [0, 0.05]], R: [[0.01]]}
    closed_loop: {steps: 50}
    sampling: {trajectories: 100}

studies:
  guarantee: {starts: 300, confidence: 0.99, margin: 0.05}
