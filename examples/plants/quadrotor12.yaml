# yaml-language-server: $schema=../../config.schema.json
# Crazyflie hover at 20 Hz. Source: github.com/TinyMPC/TinyMPC, examples/quadrotor_hovering.cpp and
# examples/problem_data/quadrotor_20hz_params.hpp. Those files give no accuracy or timing figures.
# Their 10 knot points are 9 steps. Attitude is in Rodrigues parameters; thrusts are deviations from hover.
# Changed: positions count from the hover point. The terminal cost is the Riccati matrix of Q and R; their
# cached one also holds the ADMM penalty. The sampling box is ours, and holds their one initial state
# (y = 1, z = -2, r1 = 0.2, vx = 0.1).
results: ../../results/plants/quadrotor12
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  quadrotor12:
    states:
      x: {sample: [-1, 1], bounds: [-5, 5]}
      y: {sample: [-1, 1], bounds: [-5, 5]}
      z: {sample: [-2, 2], bounds: [-7, 3]} # their +-5 m, seen from the hover point at 2 m
      r1: {sample: [-0.2, 0.2], bounds: [-5, 5]}
      r2: {sample: [-0.2, 0.2], bounds: [-5, 5]}
      r3: {sample: [-0.2, 0.2], bounds: [-5, 5]}
      vx: {sample: [-1, 1], bounds: [-5, 5]}
      vy: {sample: [-1, 1], bounds: [-5, 5]}
      vz: {sample: [-1, 1], bounds: [-5, 5]}
      w1: {sample: [-1, 1], bounds: [-5, 5]}
      w2: {sample: [-1, 1], bounds: [-5, 5]}
      w3: {sample: [-1, 1], bounds: [-5, 5]}
    inputs:
      u1: {bounds: [-0.5, 0.5]}
      u2: {bounds: [-0.5, 0.5]}
      u3: {bounds: [-0.5, 0.5]}
      u4: {bounds: [-0.5, 0.5]}
    linear:
      A:
        - [1, 0, 0, 0, 0.024525, 0, 0.05, 0, 0, 0, 0.0002044, 0]
        - [0, 1, 0, -0.024525, 0, 0, 0, 0.05, 0, -0.0002044, 0, 0]
        - [0, 0, 1, 0, 0, 0, 0, 0, 0.05, 0, 0, 0]
        - [0, 0, 0, 1, 0, 0, 0, 0, 0, 0.025, 0, 0]
        - [0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0.025, 0]
        - [0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0.025]
        - [0, 0, 0, 0, 0.981, 0, 1, 0, 0, 0, 0.0122625, 0]
        - [0, 0, 0, -0.981, 0, 0, 0, 1, 0, -0.0122625, 0, 0]
        - [0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0]
        - [0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0]
        - [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0]
        - [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1]
      B:
        - [-0.0007069, 0.0007773, 0.0007091, -0.0007795]
        - [0.0007034, 0.0007747, -0.0007042, -0.0007739]
        - [0.0052554, 0.0052554, 0.0052554, 0.0052554]
        - [-0.1720966, -0.1895213, 0.1722891, 0.1893288]
        - [-0.1729419, 0.1901740, 0.1734809, -0.1907131]
        - [0.0123423, -0.0045148, -0.0174024, 0.0095748]
        - [-0.0565520, 0.0621869, 0.0567283, -0.0623632]
        - [0.0562756, 0.0619735, -0.0563386, -0.0619105]
        - [0.2102143, 0.2102143, 0.2102143, 0.2102143]
        - [-13.7677303, -15.1617018, 13.7831318, 15.1463003]
        - [-13.8353509, 15.2139209, 13.8784751, -15.2570451]
        - [0.9873856, -0.3611820, -1.3921880, 0.7659845]
    horizon: 9
    cost:
      Q:
        - [100, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
        - [0, 100, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
        - [0, 0, 100, 0, 0, 0, 0, 0, 0, 0, 0, 0]
        - [0, 0, 0, 4, 0, 0, 0, 0, 0, 0, 0, 0]
        - [0, 0, 0, 0, 4, 0, 0, 0, 0, 0, 0, 0]
        - [0, 0, 0, 0, 0, 400, 0, 0, 0, 0, 0, 0]
        - [0, 0, 0, 0, 0, 0, 4, 0, 0, 0, 0, 0]
        - [0, 0, 0, 0, 0, 0, 0, 4, 0, 0, 0, 0]
        - [0, 0, 0, 0, 0, 0, 0, 0, 4, 0, 0, 0]
        - [0, 0, 0, 0, 0, 0, 0, 0, 0, 2.0408163, 0, 0]
        - [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2.0408163, 0]
        - [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 4]
      R: [[4, 0, 0, 0], [0, 4, 0, 0], [0, 0, 4, 0], [0, 0, 0, 4]]
      terminal: riccati
