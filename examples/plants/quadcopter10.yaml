# yaml-language-server: $schema=../../config.schema.json
# A ten-state quadcopter beside a wall at x = 0.145. Source: github.com/hshose/soeampc (examples/quadcopter),
# for Hose, Koehler, Zeilinger and Trimpe, IEEE TCST 2025 (arXiv:2304.09575).
# Their figures (README): 9.6 million samples; a 10-200-400-600-600-400-200-30 network (1,010,430 weights),
# whose file name says mu = 0.12.
# Not expressed: the tube's tightening, which grows along the horizon, and feedback acting within a step. The
# inputs are held, and the cost is on their distance from that feedback (acados multiplies it by dt).
# Kept: the tightened terminal ellipsoid. Changed: state constraints are soft with their linear penalty, without the
# squared part. The sampling box is much smaller than theirs (2.5 to 3 m, 3 to 5 m/s, 20 degrees, 9.4 rad/s,
# from which they keep the feasible ones), so that most initial states reach the ellipsoid within the 1 s horizon.
results: ../../results/plants/quadcopter10
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  quadcopter10:
    states:
      x: {sample: [-0.5, 0], bounds: [null, 0.145], soft: 6.9e4}
      y: {sample: [-0.5, 0.5]}
      z: {sample: [-0.7, 0.7]}
      vx: {sample: [-0.4, 0.4]}
      vy: {sample: [-0.5, 0.5]}
      vz: {sample: [-1, 1]}
      phi1: {sample: [-0.15, 0.15], bounds: [-0.436332, 0.436332], soft: 2.3e4}
      w1: {sample: [-1.5, 1.5]}
      phi2: {sample: [-0.15, 0.15], bounds: [-0.436332, 0.436332], soft: 2.3e4}
      w2: {sample: [-1.5, 1.5]}
    inputs:
      u1: {bounds: [-0.785398, 0.785398]}
      u2: {bounds: [-0.785398, 0.785398]}
      u3: {bounds: [-10.7803, 7.2198]}
    define:
      g: 9.81
      e1: u1 + 4.508803 * x + 1.906543 * vx + 1.847163 * phi1 + 0.184035 * w1
      e2: u2 + 0.607376 * y + 0.78932 * vy + 1.247612 * phi2 + 0.116358 * w2
      e3: u3 + 1.350318 * z + 2.10989 * vz
      state_cost: 20 * (x**2 + y**2 + z**2) + vx**2 + vy**2 + vz**2 + 0.01 * (phi1**2 + w1**2 + phi2**2 + w2**2)
      to_go_x: >-
        42.246652 * x**2 + 8.370515 * vx**2 + 4.220258 * phi1**2 + 0.120901 * w1**2
        + 2 * x * (16.306429 * vx + 10.511985 * phi1 + 1.698267 * w1)
        + 2 * vx * (5.116751 * phi1 + 0.935508 * w1) + 2 * 0.557763 * phi1 * w1
      to_go_y: >-
        42.247033 * y**2 + 8.370621 * vy**2 + 4.220281 * phi2**2 + 0.120902 * w2**2
        + 2 * y * (16.306631 * vy + 10.512096 * phi2 + 1.698293 * w2)
        + 2 * vy * (5.116808 * phi2 + 0.935522 * w2) + 2 * 0.557771 * phi2 * w2
      to_go: to_go_x + to_go_y + 39.097675 * z**2 + 2 * 12.458426 * z * vz + 8.258373 * vz**2
    ode:
      x: vx
      y: vy
      z: vz
      vx: g * tan(phi1)
      vy: g * tan(phi2)
      vz: 0.91 / 1.3 * u3
      phi1: w1 - 8 * phi1
      w1: 40 * u1 - 80 * phi1
      phi2: w2 - 8 * phi2
      w2: 40 * u2 - 80 * phi2
    dt: 0.1
    horizon: 10
    cost:
      stage: 0.1 * (state_cost + 8 * (e1**2 + e2**2) + 0.8 * e3**2)
      terminal: to_go
    constraints:
      - {expression: to_go <= 0.35522**2, steps: last}
