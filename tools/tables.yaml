# The tables of measured figures, which tables.py writes into the docs.
#
# benchmark: the script in benchmarks/ that writes the CSV file.
# file:      that file's name in benchmarks/results/, if it is not the table's.
# summary:   a function of tables.py that combines the file's rows first.
# columns:   each heading, and the template of its cells.
# across:    the template of further headings. Rows that agree in `columns` then share a line.
# cell:      the template of the cells under those headings.

headline:
  benchmark: baseline
  file: baseline
  summary: by_plant
  columns:
    plant: "{plant}"
    seeds that pass: "{passes}"
    cost ratio: "{cost_ratio}"
    worst cost ratio: "{worst_cost_ratio}"
    weights: "{weights}"
    wall time, s: "{wall_seconds}"

baseline_wall_times:
  benchmark: baseline
  file: baseline
  summary: wall_times
  columns:
    commit: "{commit}"
    runs in common: "{runs}"
    passes: "{passes}"
    total wall time, s: "{wall_seconds}"
    ratio: "{ratio}"

plants:
  benchmark: plants
  columns:
    plant: "{plant}"
    controller: "{controller}"
    verdict: "{verdict}"
    cost ratio: "{cost_ratio}"
    worst cost ratio: "{worst_cost_ratio}"
    runs with a violation: "{violating_runs}"
    pass refuted: "{pass_refuted}"

large_plants:
  benchmark: large_check
  columns:
    plant: "{plant}"
    verdict: "{verdict}"
    cost ratio: "{cost_ratio}"
    worst cost ratio: "{worst_cost_ratio}"
    runs with a violation: "{violating_runs}"
    runs with a false alarm, %: "{false_alarm_percent}"

sensors:
  benchmark: large_check
  file: large_plants
  columns:
    plant: "{plant}"
    chosen sensors: "{sensors}"
    their error: "{sensor_error}"
    error with PCA and QR: "{pca_qr_error}"
    error with even spacing: "{even_error}"

latency_reactor:
  benchmark: latency
  columns:
    method: "{method}"
    weights: "{weights}"
    median, µs: "{median_microseconds}"
    99th percentile, µs: "{tail_microseconds}"
    worst case, µs: "{worst_microseconds}"
    speed-up of the median: "{speed_up}"

latency_quadrotor:
  benchmark: latency
  columns:
    method: "{method}"
    weights: "{weights}"
    median, µs: "{median_microseconds}"
    worst case, µs: "{worst_microseconds}"
    speed-up of the median: "{speed_up}"

cortex_m4:
  benchmark: cortex_m4
  columns:
    controller: "{controller}"
    instructions, median step: "{instructions}"
    instructions, worst step: "{worst_instructions}"
    flash, bytes: "{flash_bytes}"
    stack, bytes: "{stack_bytes}"
    state, bytes: "{state_bytes}"
    difference from Python: "{difference}"

policies_reactor:
  benchmark: policies
  columns:
    method: "{method}"
    policies per second: "{policies_per_second}"
    speed-up: "{speed_up}"
    costs equal to the plain loop's: "{equal_costs}"

policies_quadrotor:
  benchmark: policies
  columns:
    solver: "{solver}"
    policies per second: "{policies_per_second}"
    speed-up of the command: "{speed_up}"
    speed-up of the solving jobs: "{speed_up_of_solving}"
    costs equal to IPOPT's: "{equal_costs}"

large_models:
  benchmark: large
  columns:
    nodes: "{nodes}"
    our solve, ms: "{solve_milliseconds}"
    do-mpc's solve, ms: "{do_mpc_solve_milliseconds}"
    speed-up: "{speed_up}"
    our set-up, s: "{set_up_seconds}"
    do-mpc's set-up, s: "{do_mpc_set_up_seconds}"
    largest difference of the inputs: "{largest_input_difference}"

default_run:
  benchmark: release
  columns:
    version: "{version}"
    wall time, s: "{wall_seconds}"
    ratio: "{ratio}"

scale:
  benchmark: scale
  columns:
    policies: "{policies}"
    wall time, s: "{wall_seconds}"
    ratio: "{ratio}"
    peak memory of a job, MiB: "{peak_mib}"

paper_closed_loop:
  benchmark: paper
  file: paper_reactor
  columns: {controller: "`{controller}`"}
  across: "`{parametrization}`"
  cell: "{verdict}: {cost_ratio} ({worst_cost_ratio})"

paper_mse:
  benchmark: paper
  file: paper_reactor
  columns: {controller: "`{controller}`"}
  across: "`{parametrization}`"
  cell: "{first_input_mse}"

paper_linear:
  benchmark: paper
  columns:
    system: "`{system}`"
    dimension: "{dimension}"
    1 - R² with diffusion maps: "{dmaps_error}"
    1 - R² with PCA: "{pca_error}"
    verdict of `tuned`: "{tuned_verdict}"
    verdict of `auto`: "{auto_verdict}"

paper_claim_counts:
  benchmark: paper
  columns: {outcome: "{verdict}", claims: "{claims}"}

paper_missed_claims:
  benchmark: paper
  columns: {system: "`{system}`", claim: "{claim}", outcome: "{verdict}", measured: "{measured}"}

manifold:
  benchmark: manifold
  columns: {plant: "{plant}", policies: "{policies}"}
  across: "{method}"
  cell: "{median_percent} ({least_percent} to {most_percent})"

study_warm_start:
  benchmark: paper
  columns: {controller: "`{controller}`", initial guess: "{guess}"}
  across: "{situation}, ms"
  cell: "{milliseconds}"

study_sparse_feedback:
  benchmark: paper
  columns: {controller: "`{controller}`", applied between measurements: "{strategy}"}
  across: "every {interval} steps"
  cell: "{cost_ratio}"

study_history:
  benchmark: studies
  columns: {parametrization: "`{parametrization}`"}
  across: "`{controller}`"
  cell: "{cost_ratio} ({worst_cost_ratio})"

study_constraints:
  benchmark: studies
  columns:
    system: "`{system}`"
    controller: "`{controller}`"
    method: "`{method}`"
    largest violation: "{largest_violation}"
    steps with an intervention, %: "{intervention_percent}"

study_guarantee:
  benchmark: studies
  columns:
    system: "`{system}`"
    controller: "`{controller}`"
    lower bound, %: "{lower_bound_percent}"
