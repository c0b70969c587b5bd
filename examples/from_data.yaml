# yaml-language-server: $schema=../config.schema.json
# Policies that were solved elsewhere, and no model. servo.csv is in the form that a German Excel
# saves: a title, semicolons, decimal commas, cp1252. servo.py made it.

results: ../results/examples/from_data

run:
  controllers: [tuned, direct_tuned, gp_poly]
  observers: []

systems:
  servo:
    data: servo.csv
    states: [angle, speed]
    references: [target]
    inputs:
      voltage: {bounds: [-12, 12]}
