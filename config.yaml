# yaml-language-server: $schema=config.schema.json
# The defaults. Edit them, or override them with a file: snakemake --cores 2 --configfile mine.yaml
# The lists under `run` choose among the definitions below. See docs/reference/config-file.md.

seed: 0
results: results

run:
  systems: [singular, bemporad, bemporad_quadratic, cstr]
  embeddings: [dmaps, pca]
  # The paper's four controllers are named after their two regressors: from x* to the latent
  # coordinates phi, and from phi to the policy u*.
  controllers: [ann_poly, ann_ann, gp_poly, gp_ann, tuned, direct_tuned, auto]
  observers: [poly_ann, poly_gp, ann_ann, ann_gp] # <u* to phi>_<phi to x*>
  studies: [warm_start, sparse_feedback, constraints] # also: policy_observer, guarantee

systems:
  # A cooled reactor, A -> B, whose steady states are unstable between 16% and 76% conversion.
  # Concentrations are in units of 10 mol/L, temperatures in (T - 300 K) / 100 K, time in s.
  cstr:
    states:
      C_A: {sample: [0.1, 0.9]}
      T_r: {sample: [0.0, 0.55]}
    references:
      r: {sample: [0.1, 0.9]}
    inputs:
      # The last inputs hardly affect the cost. A tiny step_weight makes the optimum unique.
      T_c: {bounds: [-2, 2], max_step: 0.5, step_weight: 1e-6}
    define:
      k: exp(17.5 - 6000 / (300 + 100 * T_r))
      rate: k * C_A
      heating: -T_r + 1.6 * rate
      C_B: 1 - C_A
    ode:
      C_A: 1 - C_A - rate
      T_r: heating + 0.3 * (T_c - T_r)
    dt: 0.05
    horizon: 20
    cost: {stage: (1 - C_A - r)**2}
    parametrizations:
      alpha: [C_A, T_r]
      beta: [rate, heating]
      gamma: [C_A, T_r, rate, heating]
    policy_steps: 10
    sampling: {trajectories: 200, steps: 20}
    closed_loop: {noise: 0.002}
    scenarios:
      set_points:
        start: {C_A: 0.8, T_r: 0.2}
        references: {r: [0.3, 0.5, 0.7, 0.4]}
        hold: 60
        track: {r: C_B}
        controllers: [gp_ann]
    bifurcation: {input: T_c, output: C_B}

  # One mode decays within a step, so the control law is one-dimensional.
  singular:
    states: {x1: {sample: [-1.5, 1.5]}, x2: {sample: [-1.5, 1.5]}}
    inputs: {u: {bounds: [-0.5, 0.5]}}
    linear: {A: [[0.4079, 0.4031], [0.4157, 0.4109]], B: [[0.7071], [0.7071]]}
    horizon: 5
    cost: {Q: [[1, 0], [0, 1]], R: [[0.01]], terminal: lyapunov}
    sampling: {grid: 20}

  # The example of Bemporad, Morari, Dua and Pistikopoulos (2002).
  bemporad:
    states: {x1: {sample: [-1.5, 1.5]}, x2: {sample: [-1.5, 1.5]}}
    inputs: {u: {bounds: [-2, 2]}}
    linear: {A: [[0.7326, -0.0861], [0.1722, 0.9909]], B: [[0.0609], [0.0064]]}
    horizon: 10
    cost: {Q: [[1, 0], [0, 1]], R: [[0.01]], terminal: lyapunov}
    sampling: {grid: 20}

  # The same plant with a quadratic constraint, which makes the control law two-dimensional.
  bemporad_quadratic:
    states: {x1: {sample: [-1.5, 1.5]}, x2: {sample: [-1.5, 1.5]}}
    inputs: {u: {bounds: [-2, 2]}}
    linear: {A: [[0.7326, -0.0861], [0.1722, 0.9909]], B: [[0.0609], [0.0064]]}
    horizon: 6
    cost: {Q: [[1, 0], [0, 1]], R: [[0.01]], terminal: lyapunov}
    constraints:
      - {expression: u**2 <= x1**2 + x2**2, steps: first}
    sampling: {grid: 20}

embeddings:
  # Both scales are multiples of a median squared distance. Keep epsilon far above xi, so that the
  # policy organizes the manifold. Raise both if a few outlying points split off.
  dmaps: {kind: dmaps, epsilon: 300, xi: 1}
  pca: {kind: pca}

regressors:
  poly: {kind: polynomial, degree: 3}
  ann: {kind: network, layers: [20, 20, 20, 20, 20, 20, 20, 20], steps: 10000, rate: 1e-3}
  gp: {kind: gp}
  harmonics: {kind: harmonics}
  pyramids: {kind: pyramids}

controllers:
  # The paper's four controllers.
  ann_poly: {encoder: ann, decoder: poly}
  ann_ann: {encoder: ann, decoder: ann}
  gp_poly: {encoder: gp, decoder: poly}
  gp_ann: {encoder: gp, decoder: ann}
  # The one to deploy: it trains in rounds until the system's goal is met.
  auto: {kind: auto}
  # One fit of one network, and the same without the manifold.
  tuned: {kind: joint}
  direct_tuned: {kind: joint, embedding: null}
  # Add any of these to run.controllers.
  refined: {kind: joint, refine: {rounds: 2, policies: 2000}}
  direct_poly: {kind: direct, regressor: poly}
  direct_ann: {kind: direct, regressor: ann}
  direct_gp: {kind: direct, regressor: gp}
  pca_ann_poly: {embedding: pca, encoder: ann, decoder: poly}
  pca_ann_ann: {embedding: pca, encoder: ann, decoder: ann}
  pca_gp_poly: {embedding: pca, encoder: gp, decoder: poly}
  pca_gp_ann: {embedding: pca, encoder: gp, decoder: ann}
  harmonics_poly: {encoder: harmonics, decoder: poly}
  pyramids_poly: {encoder: pyramids, decoder: poly}

observers:
  poly_ann: {encoder: poly, decoder: ann}
  poly_gp: {encoder: poly, decoder: gp}
  ann_ann: {encoder: ann, decoder: ann}
  ann_gp: {encoder: ann, decoder: gp}
