# yaml-language-server: $schema=../../config.schema.json
# A stirred tank held at an unstable steady state. Source: github.com/hshose/soeampc (examples/stirtank), for
# Hose, Koehler, Zeilinger and Trimpe, IEEE TCST 2025 (arXiv:2304.09575). Variables are deviations.
# Their figures (README): 960,000 samples; a 2-50-50-10 network (3,210 weights), whose file name says
# mu = 1.00.
# Kept: the tightened terminal ellipsoid, and their coolant offset 0.7853, although the steady state needs 0.758.
# Not expressed: the tube's tightening of the other constraints (under 0.05%), and feedback acting within a step.
# The input is held, and the cost is on its distance from that feedback (acados multiplies it by dt).
results: ../../results/plants/stirtank
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  stirtank:
    states:
      x1: {sample: [-0.2, 0.2], bounds: [-0.2, 0.2]}
      x2: {sample: [-0.2, 0.2], bounds: [-0.2, 0.2]}
    inputs: {u: {bounds: [-0.7853, 1.2147]}}
    define:
      conc: x1 + 0.2632
      temp: x2 + 0.6519
      rate: 300 * conc * exp(-5 / temp)
      to_go: 2.9436712 * x1**2 - 2 * 0.0940402 * x1 * x2 + 0.1315115 * x2**2
    ode:
      x1: (1 - conc) / 20 - rate
      x2: (0.3947 - temp) / 20 + rate - 0.117 * (u + 0.7853) * (temp - 0.3816)
    dt: 2
    horizon: 10
    cost:
      stage: 2 * (x1**2 + x2**2 + 1e-5 * (u - 4.185682 * x1 - 48.601739 * x2)**2)
      terminal: to_go
    constraints:
      - {expression: to_go / 7.6486e-4**2 <= 1, steps: last}
