# yaml-language-server: $schema=../config.schema.json
# The default reactor, from its temperature and a noisy concentration. The true rate constant is up
# to 10% off; the estimated `activity` makes up for that. See docs/tutorials/output-feedback.md.
results: ../results/reactor_sensors
run: {parametrizations: [alpha], controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  cstr:
    parameters:
      activity: {sample: [0.85, 1.15]}
    define:
      k0: 1
      k: k0 * activity * exp(17.5 - 6000 / (300 + 100 * T_r))
    sensors: {T_r: 0.002, C_A: 0.01}
    estimate: [activity]
    uncertain: {k0: [0.9, 1.1]}
    set_point_changes: 1
    scenarios: {set_points: {references: {activity: [1]}}}
