# yaml-language-server: $schema=../config.schema.json
# A tubular reactor, A -> B, with axial dispersion and two cooling jackets. The conversion at its outlet is
# to follow a set point, and its hot spot has a limit. C is a share of the feed's concentration, T is the
# rise over the feed's temperature as a share of that, and time is in residence times.
results: ../results/tubular
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  tubular:
    states:
      C[i=0..n-1]: {sample: [0, 1]}
      T[i=0..n-1]: {sample: [-0.1, 0.2], bounds: [null, 0.14]}
    references:
      r: {sample: [0.55, 0.78]}
    inputs:
      front: {bounds: [-0.1, 0.15], sample: [-0.1, 0.1]}
      back: {bounds: [-0.1, 0.15], sample: [-0.1, 0.1]}
    define:
      n: 20
      z[i=0..n-1]: (i + 0.5) / n
      C[-1]: 1 # the feed
      T[-1]: 0
      C[n]: C[n-1] # nothing disperses out of the end
      T[n]: T[n-1]
      rate[i=0..n-1]: 0.8 * C[i] * exp(10 * T[i] / (1 + T[i]))
      jacket[i=0..n/2-1]: front
      jacket[i=n/2..n-1]: back
    ode:
      C[i]: 0.05 * n^2 * (C[i-1] - 2 * C[i] + C[i+1]) - n * (C[i] - C[i-1]) - rate[i]
      T[i]: 0.05 * n^2 * (T[i-1] - 2 * T[i] + T[i+1]) - n * (T[i] - T[i-1]) + 0.5 * rate[i] + 5 * (jacket[i] - T[i])
    dt: 0.1
    horizon: 12
    cost:
      stage: (1 - C[n-1] - r)^2 + 0.4 * (front^2 + back^2)
    starts: # initial states: a steady profile with a hot spot, then a step of random cooling
      variables: {decay: [0.6, 1.5], peak: [0, 0.07]}
      states:
        C[i]: exp(-decay * z[i])
        T[i]: peak * sin(2.5 * z[i])
      warm_up: 1
    closed_loop: {noise: 0.0001, steps: 60}
    parametrizations: # thermocouples are cheap, and analysers are not
      few: {candidates: [T, C], noise: {T: 0.0001, C: 0.0002}, price: {C: 5}, most: 5}
