# The files that users take away, and their verdicts.

# Solve the MPC at a shard of fresh starts, and run it from a sample of them.
stage(
    "solve_test_set",
    input=dict(mpc=MPC),
    output=dict(survey=SYSTEM / "mpc" / "surveys" / "{survey}.npz"),
    priority=2,
)

# Run the MPC behind the estimator, on plants with other constants, for the verdict or for `auto`.
stage(
    "run_robust_mpc",
    input=dict(
        mpc=MPC,
        survey=lambda w: (survey_files if w.use == "surveys" else practice_files("survey"))(w),
        pace=SYSTEM / "mpc" / "practice" / "survey-000.npz",
    ),
    output=dict(runs=SYSTEM / "mpc" / "chain" / "{use}-{survey}.npz"),
    priority=2,
)

# Stress a controller, and save it with its verdict as NumPy and C.
stage(
    "assemble_controller",
    input=dict(
        dataset=VIEW / "dataset.npz",
        maps=maps_of_controller,
        mpc=mpc_files,
        survey=survey_files,
        **rigging("surveys"),
    ),
    output=dict(
        controller=CONTROLLER / "controller.npz",
        source=CONTROLLER / "controller.c",
        header=CONTROLLER / "controller.h",
        scores=CONTROLLER / "scores.json",
    ),
    priority=1,
)

# Save an observer, and score the saved file.
stage(
    "assemble_observer",
    input=dict(
        dataset=VIEW / "dataset.npz",
        maps=maps_of_observer,
    ),
    output=dict(
        observer=VIEW / "observers" / "{observer}" / "observer.npz",
        scores=VIEW / "observers" / "{observer}" / "scores.json",
    ),
)
