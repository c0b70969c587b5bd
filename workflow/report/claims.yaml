# What the paper claims, in our words. `measure` names a function of report/measures.py and `with`
# its arguments. The verdict compares its value with `holds` and `partly`. `control` names a
# negative control of report/negative_controls.py, a case in which the claim is false. Unless the
# measure fails there, the claim counts as not tested.

- claim: Under the informed metric, q = 10 sin|p| + p2 becomes a function of the first coordinate.
  control: plain_metric
  quantity: 1 - R²
  holds: 0.01
  partly: 0.1

- system: singular
  claim: The eigenvalues are 0.819 and 4.54e-5.
  measure: modes
  with: {which: real, printed: [0.819, 4.54e-5]}
  control: halved_dynamics
  quantity: relative gap
  holds: 0.02 # A is printed to four digits, which cannot fix the small eigenvalue better
  partly: 0.1
- system: singular
  claim: The Hankel singular values are 3.03 and 7.81e-3.
  measure: modes
  with: {which: hankel, printed: [3.03, 7.81e-3]}
  control: halved_dynamics
  quantity: relative gap
  holds: 0.02
  partly: 0.1
- system: singular
  claim: Diffusion maps and PCA each find an exact one-dimensional law.
  measure: one_dimensional
  with: {kinds: [dmaps, pca]}
  control: shuffled_policies
  quantity: the larger 1 - R²
  holds: 0.001
  partly: 0.02

- system: bemporad
  claim: The Hankel singular values are 0.4445 and 0.1522.
  measure: modes
  with: {which: hankel, printed: [0.4445, 0.1522]}
  control: halved_dynamics
  quantity: relative gap
  holds: 0.02
  partly: 0.1
- system: bemporad
  claim: There is an approximate one-dimensional law.
  measure: one_dimensional
  with: {kinds: [dmaps]}
  control: shuffled_policies
  quantity: 1 - R²
  holds: 0.02
  partly: 0.1
- system: bemporad
  claim: A 1-D control law is noticeably better with diffusion maps than with PCA.
  measure: lead_over_pca
  control: constant_policies
  quantity: gain in R²
  holds: 0.01
  partly: 0.001

- system: bemporad_quadratic
  claim: With the quadratic constraint, neither method finds a one-dimensional law.
  measure: one_dimensional
  with: {kinds: [dmaps, pca], worst: false}
  control: constant_policies
  quantity: the smaller 1 - R²
  holds: 0.02
  partly: 0.001

- system: cstr
  claim: Two folds bound an unstable range, from about 0.2 to about 0.8 in conversion.
  measure: folds
  with: {printed: [0.2, 0.8]}
  control: linearized_plant
  quantity: gap
  holds: 0.05
  partly: 0.1
- system: cstr
  claim: The policies have no more dimensions than the states and references together.
  measure: dimension_bound
  control: shuffled_policies
  quantity: dimensions too many
  holds: 0
  partly: 0.5
- system: cstr
  claim: Two eigenvectors stand out, whichever variables describe the state.
  measure: dimension
  with: {printed: 2}
  control: shuffled_policies
  quantity: difference in count
  holds: 0
  partly: 1
- system: cstr
  claim: The best three coordinates are eigenvectors 1, 2 and 7.
  measure: eigenvectors
  with: {printed: [1, 2, 7]}
  control: shuffled_policies
  quantity: eigenvectors missed
  holds: 0
  partly: 1
- system: cstr
  claim: All parametrizations give the same manifold.
  measure: agreement
  control: noise_as_x
  quantity: correlation
  holds: 0.99
  partly: 0.9
- system: cstr
  claim: The third coordinate improves the prediction.
  measure: cubic
  with: {against: cubic_error_without_last, words: without the last coordinate}
  control: noise_as_last_coordinate
  quantity: ratio of errors
  holds: 0.9
  partly: 0.99
- system: cstr
  claim: The first control input is a much simpler function of φ than of x*.
  measure: cubic
  with: {against: cubic_error_of_states, words: one in x*}
  control: noise_as_x
  quantity: ratio of errors
  holds: 0.2
  partly: 0.8
- system: cstr
  claim: The four controllers are about equally accurate.
  measure: comparable
  with: {controllers: &four [ann_poly, ann_ann, gp_poly, gp_ann]}
  control: one_controller_predicts_the_mean
  quantity: worst over best
  holds: 2
  partly: 4
- system: cstr
  claim: The method works equally well whichever variables describe the state.
  measure: agnostic
  with: {controllers: *four}
  control: one_parametrization_predicts_the_mean
  quantity: worst over best
  holds: 1.5
  partly: 3
- system: cstr
  claim: Later control inputs are about as easy to predict as the first.
  measure: later_inputs
  with: {controllers: *four}
  control: later_inputs_are_the_mean
  quantity: later over first
  holds: 2
  partly: 4
- system: cstr
  claim: Where the first control input is not saturated, x* can be recovered from the policy.
  measure: inverse
  control: observers_predict_the_mean
  quantity: unexplained variance
  holds: 0.1
  partly: 0.5
- system: cstr
  claim: In closed loop, gp_ann closely matches the implicit MPC.
  measure: closed_loop
  with: {controller: gp_ann}
  control: no_control_action
  quantity: cost ratio
  holds: 1.02
  partly: 1.15
- system: cstr
  claim: "Outlook: the predicted policy is a good initial guess for the solver."
  measure: warm_start
  control: cold_start
  quantity: share of cold iterations
  holds: 0.5
  partly: 0.9
- system: cstr
  claim: "Outlook: the predicted policy can bridge the time between measurements."
  measure: sparse_feedback
  control: holding_the_input
  quantity: cost relative to the MPC's policy
  holds: 1.05
  partly: 1.2
- system: cstr
  claim: "Outlook: recent measurements can stand in for the state."
  measure: policy_observer
  control: no_control_action
  quantity: cost ratio
  holds: 1.05
  partly: 1.2
