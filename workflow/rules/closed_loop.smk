# Closed-loop runs, the ranking that follows from them, and studies of the winner.

# Run the implicit MPC once for all controllers.
stage(
    "run_mpc",
    input=dict(mpc=MPC),
    output=dict(runs=SYSTEM / "mpc" / "runs" / "{runs}.npz"),
    priority=1,
)

# Run one controller from the same starts, with the same noise.
stage(
    "closed_loop",
    input=dict(
        controller=CONTROLLER / "controller.npz",
        runs=lambda w: run_files(w.system, plan.runs(w.system, w.parametrization)),
    ),
    output=dict(scores=CONTROLLER / "closed_loop.json"),
    priority=1,
)

# Rank a system's controllers and recommend one.
stage(
    "summarize",
    input=dict(
        scores=in_each("controllers", "{}/scores.json"),
        loops=with_model(in_each("controllers", "{}/closed_loop.json")),
        observers=in_each("observers", "{}/scores.json"),
        runs=with_model(lambda w: run_files(w.system, ["noisy", *plan.scenarios(w.system)])),
        scheme=with_model(lambda w: RESULTS / w.system / "mpc" / "scheme.json"),
    ),
    output=dict(summary=SYSTEM / "summary.json"),
    priority=1,
    local=True,
)

# Run one study with the recommended controller.
stage(
    "study",
    input=dict(
        summary=SYSTEM / "summary.json",
        controllers=in_each("controllers", "{}/controller.npz"),
        runs=lambda w: run_files(w.system, plan.study_runs(w.study)),
        mpc=MPC,
    ),
    output=dict(study=SYSTEM / "studies" / "{study}.json"),
    priority=1,
)
