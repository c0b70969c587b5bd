run: {controllers: [tuned], embeddings: [dmaps], observers: [], studies: []}
systems:
  chain:
    states: {p: {sample: [-1, 1]}, v: {sample: [-1, 1]}, a: {sample: [-1, 1]}}
    inputs: {jerk: {bounds: [-5, 5]}}
    ode: {p: v, v: a, a: jerk}
    dt: 0.5
    horizon: 2
    cost: {stage: p^2 + 0.1 * jerk^2}
    constraints:
      - {expression: p == 0, steps: last}
      - {expression: v == 0, steps: last}
      - {expression: a == 0, steps: last}
