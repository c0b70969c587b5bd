# yaml-language-server: $schema=../config.schema.json
# Johansson's quadruple tank in its minimum-phase setting, in SI units. Each pump feeds one lower
# tank, and the upper tank that drains into the other.

results: ../results/examples/quadruple_tank

run:
  controllers: [tuned, direct_tuned, gp_poly]
  observers: []
  studies: []

systems:
  tanks:
    states: # levels in m; 3 drains into 1, and 4 into 2
      h1: {sample: [0.06, 0.18]}
      h2: {sample: [0.06, 0.18]}
      h3: {sample: [0.005, 0.04]}
      h4: {sample: [0.005, 0.04]}
    references:
      r1: {sample: [0.09, 0.15]}
      r2: {sample: [0.09, 0.15]}
    inputs: # flows in m^3/s
      q1: {bounds: [4e-6, 2e-5], max_step: 4e-6, step_weight: 1e7}
      q2: {bounds: [4e-6, 2e-5], max_step: 4e-6, step_weight: 1e7}
    previous_input: true # so that the pumps' rate limits apply to the first input too
    define:
      g: 9.81
      out1: 7.1e-6 * sqrt(2 * g * max(h1, 1e-6))
      out2: 5.7e-6 * sqrt(2 * g * max(h2, 1e-6))
      out3: 7.1e-6 * sqrt(2 * g * max(h3, 1e-6))
      out4: 5.7e-6 * sqrt(2 * g * max(h4, 1e-6))
    ode:
      h1: (0.7 * q1 + out3 - out1) / 28e-4
      h2: (0.6 * q2 + out4 - out2) / 32e-4
      h3: (0.4 * q2 - out3) / 28e-4
      h4: (0.3 * q1 - out4) / 32e-4
    dt: 5
    horizon: 15
    cost: {stage: (h1 - r1)^2 + (h2 - r2)^2}
    scenarios:
      steps:
        start: {h1: 0.12, h2: 0.12, h3: 0.02, h4: 0.015}
        references: {r1: [0.12, 0.14, 0.14, 0.10], r2: [0.12, 0.12, 0.14, 0.11]}
        hold: 30
        track: {r1: h1, r2: h2}
