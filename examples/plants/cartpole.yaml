# yaml-language-server: $schema=../../config.schema.json
# A pendulum on a cart, which is fast and open-loop unstable. The model, the weights and the limit on
# the force are those of the pendulum in acados's getting_started example. The sampling box is ours.
results: ../../results/plants/cartpole
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  cartpole:
    states:
      p: {sample: [-1, 1]}
      theta: {sample: [-0.8, 0.8]}
      v: {sample: [-2, 2]}
      omega: {sample: [-2, 2]}
    inputs: {F: {bounds: [-80, 80]}}
    define: {M: 1, m: 0.1, l: 0.8, g: 9.81, s: sin(theta), c: cos(theta), D: M + m - m * c**2}
    ode:
      p: v
      theta: omega
      v: (-m * l * s * omega**2 + m * g * c * s + F) / D
      omega: (-m * l * c * s * omega**2 + F * c + (M + m) * g * s) / (l * D)
    dt: 0.05
    horizon: 20
    cost:
      stage: 1000 * (p**2 + theta**2) + 0.01 * (v**2 + omega**2 + F**2)
      terminal: 1000 * (p**2 + theta**2) + 0.01 * (v**2 + omega**2)
    sampling: {trajectories: 200, steps: 20}
