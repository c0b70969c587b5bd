run:
  controllers: [gp_poly, direct_ann, harmonics_poly, pyramids_poly, tuned]
  embeddings: [dmaps]
  observers: [poly_gp]
  studies: []
regressors: {ann: {layers: [6, 6], steps: 100}, gp: {tuning_points: 30}}
controllers: {tuned: {steps: 100, encoder_layers: [6], decoder_layers: [6]}}
systems:
  cart:
    states:
      position: {sample: [-1, 1], bounds: [-1.2, 1.2]}
      speed: {sample: [-1, 1]}
    references: {target: {sample: [-0.5, 0.5]}}
    inputs: {force: {bounds: [-1, 1], max_step: 0.8}}
    previous_input: true
    linear: {A: [[1, 0.25], [0, 1]], B: [[0.03125], [0.25]]}
    horizon: 4
    cost: {stage: (position - target)^2 + 0.1 * force^2}
    parametrizations: {alpha: [position, speed], sensor: {measure: [position], history: 1}}
    sampling: {trajectories: 12, steps: 4, unseen: 3}
    closed_loop: {starts: 2, steps: 5}
