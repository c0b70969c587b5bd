# Closed-loop runs, the ranking that follows from them, and studies of the winner.


rule run_mpc:
    """Run the implicit MPC once for all controllers."""
    input:
        mpc=MPC,
    output:
        runs=SYSTEM / "mpc" / "runs" / "{runs}.npz",
    log:
        LOGS / "{system}/run_mpc/{runs}.log",
    priority: 1
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("run_mpc"),
        runtime=needs.minutes("run_mpc"),
    params:
        job=settings("run_mpc"),
    shell:
        python("run_mpc", mpc="input.mpc", runs="output.runs")


rule closed_loop:
    """Run one controller from the same starts, with the same noise."""
    input:
        controller=CONTROLLER / "controller.npz",
        runs=lambda w: run_files(w.system, plan.runs(w.system, w.parametrization)),
    output:
        scores=CONTROLLER / "closed_loop.json",
    log:
        LOGS / "{system}/{parametrization}/closed_loop/{controller}.log",
    priority: 1
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("closed_loop"),
        runtime=needs.minutes("closed_loop"),
    params:
        job=settings("closed_loop"),
    shell:
        python(
            "closed_loop", controller="input.controller", runs="input.runs", scores="output.scores"
        )


rule summarize:
    """Rank a system's controllers and recommend one."""
    input:
        scores=in_each("controllers", "{}/scores.json"),
        loops=with_model(in_each("controllers", "{}/closed_loop.json")),
        observers=in_each("observers", "{}/scores.json"),
        runs=with_model(lambda w: run_files(w.system, ["noisy", *plan.scenarios(w.system)])),
        scheme=with_model(lambda w: RESULTS / w.system / "mpc" / "scheme.json"),
    output:
        summary=SYSTEM / "summary.json",
    log:
        LOGS / "{system}/summarize.log",
    priority: 1
    localrule: True
    conda:
        "../../envs/environment.yaml"
    threads: 1
    params:
        job=settings("summarize"),
    shell:
        python(
            "summarize",
            scores="input.scores",
            loops="input.loops",
            observers="input.observers",
            runs="input.runs",
            scheme="input.scheme",
            summary="output.summary",
        )


rule study:
    """Run one study with the recommended controller."""
    input:
        summary=SYSTEM / "summary.json",
        controllers=in_each("controllers", "{}/controller.npz"),
        runs=lambda w: run_files(w.system, plan.study_runs(w.study)),
        mpc=MPC,
    output:
        study=SYSTEM / "studies" / "{study}.json",
    log:
        LOGS / "{system}/study/{study}.log",
    priority: 1
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("study"),
        runtime=needs.minutes("study"),
    params:
        job=settings("study"),
    shell:
        python(
            "study",
            summary="input.summary",
            controllers="input.controllers",
            runs="input.runs",
            mpc="input.mpc",
            study="output.study",
        )
