# yaml-language-server: $schema=../../config.schema.json
# A pump fills a water tower. Electricity is cheap at night and demand is high by day, so the economic
# MPC ends on a daily cycle, and not at a steady state. The numbers are our own.
results: ../../results/plants/water_tower
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  water_tower:
    states:
      level: {sample: [1.2, 3.8], bounds: [1, 4]} # m
      hour: {sample: [0, 24], period: 24}
    inputs:
      flow: {bounds: [0, 200]} # m3/h
    define:
      area: 150 # m2
      demand: 80 - 30 * cos(2 * pi * (hour - 2) / 24)
      price: 0.25 - 0.1 * cos(2 * pi * (hour - 4) / 24) # a kWh
      head: 30 + level + 5e-4 * flow^2 # m, with the friction in the main
      power: 0.004 * flow * head # kW
    next:
      level: level + (flow - demand) / area
      hour: hour + 1
    dt: 1
    horizon: 24
    cost:
      stage: price * power
      terminal: -6.5 * level # what the stored water is worth
