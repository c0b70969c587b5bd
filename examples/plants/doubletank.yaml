# yaml-language-server: $schema=../../config.schema.json
# Two tanks in series, fed at 1 or 2 by an on/off valve. The lower level's
# target of 3 needs the valve open 73% of the time, so it switches for ever. Source: mintoc, as in
# github.com/czeile/ampl_mintoc (doubleTank). No figures for a learned controller.
# Theirs: model and cost. It is one open-loop problem from (2, 2), 10 time units in 80 moves.
# Ours: the receding horizon of 14 moves of 0.25 (16,384 sequences), the integral as a sum, and the sampling box.
results: ../../results/plants/doubletank
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  doubletank:
    states:
      upper: {sample: [1.5, 4]}
      lower: {sample: [1.5, 4]}
    inputs: {valve: {values: [0, 1]}}
    ode:
      upper: 1 + valve - sqrt(upper)
      lower: sqrt(upper) - sqrt(lower)
    dt: 0.25
    horizon: 14
    cost: {stage: 0.25 * 2 * (lower - 3)**2, terminal: 0.25 * 2 * (lower - 3)**2}
