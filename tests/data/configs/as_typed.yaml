run: {controllers: [tuned], embeddings: [dmaps], observers: [], studies: []}
systems:
  arm:
    states:
      angle: {sample: [-pi/4, pi/4]}
      speed: {sample: [-1, 1], bounds: [-3, +inf]}
    references:
    inputs: {torque: {bounds: [-2, 2]}}
    next: {angle: angle + dt * speed, speed: speed + dt * (torque - sin(angle))}
    dt: 0.1
    horizon: 10
    cost: {stage: angle^2 + 0.1 * torque^2}
    constraints:
      - torque * speed <= 1.5
---
