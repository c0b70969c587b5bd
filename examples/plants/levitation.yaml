# yaml-language-server: $schema=../../config.schema.json
# A steel ball that hangs under an electromagnet: unstable, fast, and with little room. The gap is
# in m and the coil's current in A. The numbers are our own.
results: ../../results/plants/levitation
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  levitation:
    states:
      gap: {sample: [0.007, 0.013], bounds: [0.005, 0.015]}
      speed: {sample: [-0.08, 0.08]}
      current: {sample: [0.6, 1.4], bounds: [0, 2]}
    references:
      wanted: {sample: [0.008, 0.012]}
    inputs:
      volts: {bounds: [-10, 24]}
    ode:
      gap: speed
      speed: 9.81 * (1 - (current / (100 * gap))^2)
      current: (volts - 10 * current) / 0.2
    dt: 0.005
    horizon: 20
    cost:
      stage: (1e3 * (gap - wanted))^2 + 100 * speed^2 + 1e-3 * (volts - 1000 * wanted)^2
      terminal: 10 * (1e3 * (gap - wanted))^2 + 1000 * speed^2
