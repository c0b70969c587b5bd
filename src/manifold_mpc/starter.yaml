# yaml-language-server: $schema=config.schema.json
# This file is merged with manifold-mpc's defaults. Replace the pendulum with your own plant.

results: results

run:
  controllers: [auto] # trains until the goal is met; `tuned` is a single quick fit
  observers: []
  studies: [] # optional: warm_start, sparse_feedback, policy_observer, constraints, guarantee

systems:
  pendulum: # to be held near upright by a weak motor
    states: # `sample` is the range of initial states; `bounds: [low, high]` adds a constraint
      angle: {sample: [-0.4, 0.4]} # rad
      speed: {sample: [-1, 1]} # rad/s
    references:
      target: {sample: [-0.2, 0.2]}
    inputs:
      torque: {bounds: [-4, 4]} # N m; `max_step` adds a rate limit
    define: # constants and named expressions, in any order
      mass: 1
      length: 0.5
      weight: mass * 9.81 * length
    ode: # or `next:` in discrete time, or `linear: {A: ..., B: ...}`
      angle: speed
      speed: (torque + weight * sin(angle) - 0.05 * speed) / (mass * length^2)
    dt: 0.05
    horizon: 12
    cost:
      stage: (angle - target)^2 + 0.02 * speed^2 + 1e-3 * (torque + weight * sin(target))^2
    sampling: {trajectories: 120, steps: 10}
    # To pass, the controller's closed-loop cost may be at most 1.01 times the MPC's in total and
    # 1.05 times from any initial state, and it may violate no constraint by more than 0.1%.
    goal: {cost_ratio: 1.01, worst_cost_ratio: 1.05, overstep: 1e-3}
