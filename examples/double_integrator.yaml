# yaml-language-server: $schema=../config.schema.json
# A cart between two walls, with a speed limit. Close to a wall and moving towards it, no braking
# is enough, so some initial states are infeasible.

results: ../results/examples/double_integrator

run:
  controllers: [tuned, direct_tuned, gp_poly]
  observers: []
  studies: [constraints]

systems:
  cart:
    states:
      position: {sample: [-5, 5], bounds: [-5, 5]}
      speed: {sample: [-2, 2], bounds: [-2, 2]}
    inputs:
      force: {bounds: [-1, 1]}
    linear: {A: [[1, 0.25], [0, 1]], B: [[0.03125], [0.25]]}
    dt: 0.25
    horizon: 15
    cost: {Q: [[1, 0], [0, 0.1]], R: [[0.1]], terminal: riccati}
