# yaml-language-server: $schema=../config.schema.json
# Where does the manifold help? The reactor over training size, latent dimension and seeds.

results: ../results/examples/sweep

run:
  systems: [cstr]
  parametrizations: [alpha]
  controllers: [tuned, direct_tuned, gp_poly, pca_gp_poly, direct_gp]
  observers: []
  studies: []
  training_sizes: [100, 300, 1000, 3000]
  dimensions: [2, 3]
  repeats: 3
