# yaml-language-server: $schema=../../config.schema.json
# Cart-pole swing-up on a short rail. Source: github.com/hshose/Adaptive-AMPC-Cartpole (dataset_synthesis),
# for Hose, Graefe and Trimpe, "Parameter-Adaptive Approximate MPC", L4DC 2024. theta = 0 is upright.
# Their figures: the embedded network is 4-50-50-50-50-1 with tanh (7,951 weights) on an STM32G474; the
# data set is 3.5 GB; each sample is the best of up to 100 random restarts.
# Not expressed: their backward-Euler model at this dt (here the ODE is integrated accurately), and the
# squared part of the rail's slack penalty. Changed: the slack penalty is 1e3 for their 1e6; theta is
# sampled over one turn for their two. The MPC has local optima: they discard
# any solution that costs 15 or more (resting upright costs -22).
results: ../../results/plants/swingup
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  swingup:
    states:
      p: {sample: [-0.35, 0.35], bounds: [-0.36, 0.36]}
      theta: {sample: [-3.1416, 3.1416]}
      v: {sample: [-1.2, 1.2]}
      omega: {sample: [-10, 10]}
    inputs: {volts: {bounds: [-9, 9]}}
    define:
      g: 9.81
      rod_mass: 0.23
      tip_mass: 0.02
      length: 0.6393038
      M: 0.506 + 0.2153427 # the cart, and the motor's inertia as a mass
      m: rod_mass + tip_mass
      ml: length * (rod_mass / 2 + tip_mass)
      J: length**2 * (rod_mass / 12 + tip_mass) + ml**2 / m # about the pivot
      s: sin(theta)
      c: cos(theta)
      force: 1.3002429 * volts - 7.9220472 * v + ml * s * omega**2
      gravity: ml * g * s
      friction: 2.0738e-4 * omega
      D: (M + m) * J - (ml * c)**2
      kinetic: (M + m) * v**2 / 2 + ml * c * v * omega + J * omega**2 / 2
      state_cost: kinetic - ml * g * c + p**2
    ode:
      p: v
      theta: omega
      v: (J * force - ml * c * (gravity + friction)) / D # the sign of friction is theirs
      omega: ((M + m) * (gravity - friction) - ml * c * force) / D
    dt: 0.16
    horizon: 25
    cost:
      stage: state_cost + 0.01 * volts**2
      terminal: state_cost + 25 * theta**2
    constraints:
      - {expression: -0.35 <= p <= 0.35, soft: 1e3}
      - {expression: -0.01 <= p <= 0.01, steps: last}
      - {expression: -0.01 <= theta <= 0.01, steps: last}
      - {expression: -0.01 <= v <= 0.01, steps: last}
      - {expression: -0.017 <= omega <= 0.017, steps: last}
