# yaml-language-server: $schema=../config.schema.json
# A rod with two heaters, which loses heat by convection and by radiation. Its middle is to follow a
# set point, and no part may overheat. Temperatures are above the room's, in units of the room's own.
results: ../results/rod
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  rod:
    states:
      T[i=0..n-1]: {sample: [0, 1], bounds: [null, 0.9]}
    references:
      r: {sample: [0.3, 0.7]}
    inputs:
      left: {bounds: [0, 1]}
      right: {bounds: [0, 1]}
    define:
      n: 40
      z[i=0..n-1]: (i + 0.5) / n
      T[-1]: T[0] # both ends are insulated
      T[n]: T[n-1]
      conduction[i=0..n-1]: 0.05 * n^2 * (T[i-1] - 2 * T[i] + T[i+1])
      heating[i=0..n-1]: 4 * (left * exp(-((z[i] - 0.25) / 0.08)^2) + right * exp(-((z[i] - 0.72) / 0.08)^2))
    ode:
      T[i]: conduction[i] + heating[i] - 0.3 * T[i] - 0.05 * ((1 + T[i])^4 - 1)
    dt: 0.1
    horizon: 12
    cost:
      stage: sum((T[j] - r)^2, j = 0.35 * n .. 0.65 * n - 1) / (0.3 * n) + 0.01 * (left^2 + right^2)
    starts: # initial states: a smooth profile, then two steps of random heating
      variables: {level: [0.2, 0.55], tilt: [-0.15, 0.15], bow: [-0.08, 0.08]}
      states:
        T[i]: level + tilt * cos(pi * z[i]) + bow * cos(2 * pi * z[i])
      warm_up: 2
    closed_loop: {noise: 0.0005, steps: 60}
    parametrizations:
      few: {candidates: [T], noise: 0.001, most: 5}
