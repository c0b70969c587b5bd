# yaml-language-server: $schema=../../config.schema.json
# A -> B -> C in a stirred tank, through an intermediate that reacts a thousand times as fast as the
# tank responds. The feed valve has a rate limit, and the temperature a ceiling. The numbers are our
# own, and without dimension.
results: ../../results/plants/stiff_reactor
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  stiff_reactor:
    states:
      A: {sample: [0.1, 0.7]}
      B: {sample: [0, 0.002]}
      T: {sample: [0, 0.45], bounds: [null, 0.5]}
    references:
      wanted: {sample: [0.3, 0.45]} # A
    inputs:
      feed: {bounds: [0.2, 2], max_step: 0.3, step_weight: 0.02}
    previous_input: true
    define: {first: 1.2 * A * exp(T), second: 1500 * B}
    ode:
      A: feed * (1 - A) - first
      B: first - second - feed * B
      T: 1.2 * second - (1 + feed) * T
    dt: 0.2
    horizon: 10
    cost: {stage: (A - wanted)^2}
