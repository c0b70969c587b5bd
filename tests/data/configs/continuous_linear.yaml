run: {controllers: [tuned], embeddings: [dmaps], observers: [], studies: []}
systems:
  motor:
    states: {angle: {sample: [-2, 2]}, speed: {sample: [-3, 3]}}
    inputs: {volts: {bounds: [-12, 12]}}
    linear: {A: [[0, 1], [0, -0.5]], B: [[0], [2]]}
    dt: 0.1
    horizon: 10
    cost: {Q: [[1, 0], [0, 0.1]], R: [[0.01]], terminal: riccati}
