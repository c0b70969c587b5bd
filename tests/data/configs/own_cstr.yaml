run: {controllers: [tuned], embeddings: [dmaps], observers: [], studies: []}
systems:
  cstr:
    states: {conc: {sample: [0.2, 1]}}
    inputs: {flow: {bounds: [0, 2]}}
    ode: {conc: flow * (1 - conc) - 0.8 * conc^2}
    dt: 0.2
    horizon: 10
    cost: {stage: (conc - 0.6)^2 + 0.01 * (flow - 0.72)^2}
