# Policies, solved once a system or read from a file, and x* for each parametrization.

# Choose the discretization and compile the derivatives.
stage(
    "prepare",
    output=dict(mpc=MPC),
    priority=3,
)

# Solve one shard of policies.
stage(
    "solve",
    input=dict(mpc=MPC),
    output=dict(shard=SYSTEM / "shards" / "{shard}.npz"),
    priority=3,
)

# Join the shards, split the rows, and check the solves and the discretization.
stage(
    "merge_shards",
    input=dict(
        shards=shard_files,
        scheme=MPC[0],
    ),
    output=dict(
        policies=SYSTEM / "policies.csv",
        census=SYSTEM / "policies.json",
    ),
    only=dict(system=one_of(plan.solved)),
    priority=3,
)

# Read policies that were solved elsewhere.
stage(
    "import_policies",
    input=dict(data=lambda w: ancient(literal_paths(plan.config.systems[w.system].files))),
    output=dict(
        policies=SYSTEM / "policies.csv",
        census=SYSTEM / "policies.json",
    ),
    only=dict(system=one_of(plan.imported)),
    priority=3,
)

# Find the sets of sensors that determine the manifold's coordinates, and choose one.
stage(
    "choose_sensors",
    input=dict(policies=SYSTEM / "policies.csv"),
    output=dict(sensors=VIEW / "sensors.json"),
    priority=3,
)

# Compute x* for the solved policies.
stage(
    "parametrize",
    input=dict(
        policies=SYSTEM / "policies.csv",
        sensors=lambda w: sensor_files(w.system, [w.parametrization]),
    ),
    output=dict(dataset=VIEW / "dataset.npz"),
    priority=3,
)
