run: {controllers: [tuned], embeddings: [dmaps], observers: [], studies: []}
systems:
  room:
    states: {T: {sample: [-5, 5]}}
    references: {wanted: {sample: [-2, 2]}}
    parameters: {outside: {sample: [-10, 10]}}
    inputs: {heat: {bounds: [-3, 3]}, fan: {bounds: [0, 1]}}
    linear: {A: [[0.95]], B: [[0.2, 0]]}
    horizon: 10
    cost: {Q: [[1]], R: [[0.1, 0], [0, 0.1]]}
