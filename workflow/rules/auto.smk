# The rounds of `auto`. All are planned; once the goal holds, the later jobs have nothing to do.

ROUNDS = VIEW / "auto" / "{controller}"
SCHOOL = dict(
    dataset=VIEW / "dataset.npz",
    mpc=mpc_files,
    practice=practice_files("survey"),
    notes=practice_files("notes"),
    probes=earlier_probes,
    **rigging("practice"),
)

# Solve the MPC at a shard of starts, and run it from some of them until it settles.
stage(
    "solve_validation_set",
    input=dict(mpc=MPC),
    output=dict(
        survey=SYSTEM / "mpc" / "practice" / "survey-{survey}.npz",
        notes=SYSTEM / "mpc" / "practice" / "notes-{survey}.npz",
    ),
    priority=3,
)

# Fit the network, and train it through the closed loop.
stage(
    "auto_train",
    input=dict(SCHOOL, trained=earlier_students, embedding=first_embedding),
    output=dict(student=ROUNDS / "{round}-student.npz"),
    priority=3,
)

# Stress it from a shard of fresh starts, and solve the MPC where it fails.
stage(
    "auto_falsify",
    input=dict(SCHOOL, trained=earlier_students, student=ROUNDS / "{round}-student.npz"),
    output=dict(probe=ROUNDS / "{round}-probe-{survey}.npz"),
    priority=3,
)

# Take the best round.
stage(
    "auto_choose",
    input=dict(trained=earlier_students, probes=earlier_probes),
    output=dict(map=VIEW / "auto" / "{controller}.npz"),
    priority=3,
    local=True,
)
