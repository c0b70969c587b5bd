# yaml-language-server: $schema=../../config.schema.json
# An on/off heat pump charges a buffer tank, from which a valve passes any amount of heat to a room.
# Each start wears the compressor, so the tank goes up and down between its limits. The numbers are our own.
results: ../../results/plants/heat_pump
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  heat_pump:
    states:
      tank: {sample: [36, 49], bounds: [35, 50]} # C
      room: {sample: [18, 23]} # C
    references:
      target: {sample: [19, 22]} # C
    inputs:
      compressor: {values: [0, 1], step_weight: 0.2}
      heat: {bounds: [0, 5]} # kW
    previous_input: true
    define:
      loss: 0.15 * (room - 5) # kW
    ode: # per hour
      tank: (6 * compressor - heat) / 0.5
      room: (heat - loss) / 2
    dt: 0.25
    horizon: 6
    cost:
      stage: (room - target)^2 + 0.005 * (tank - 42)^2 + 0.02 * (heat - loss)^2
      terminal: 3 * (room - target)^2 + 0.005 * (tank - 42)^2
