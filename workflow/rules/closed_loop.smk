# Closed-loop runs, the ranking that follows from them, and studies of the best controller.


rule run_mpc:
    """Run the MPC in closed loop, once for all controllers."""
    input:
        mpc=MPC,
        outdated=if_outdated("run_mpc"),
    output:
        runs=SYSTEM / "mpc/runs/{runs}.npz",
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
        python=run_script("closed_loop/run_mpc.py"),
        settings=settings("run_mpc"),
        receipt=receipt_file("run_mpc"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --mpc {input.mpc:q}"
        " -- --runs {output.runs:q}"
        " <<< {params.settings:q}"


rule closed_loop:
    """Run one controller from the MPC's initial states, with the same noise."""
    input:
        controller=CONTROLLER / "controller.npz",
        runs=lambda w: mpc_runs(w.system, plan.runs(w.system, w.parametrization)),
        outdated=if_outdated("closed_loop"),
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
        python=run_script("closed_loop/closed_loop.py"),
        settings=settings("closed_loop"),
        receipt=receipt_file("closed_loop"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --controller {input.controller:q} --runs {input.runs:q}"
        " -- --scores {output.scores:q}"
        " <<< {params.settings:q}"


rule summarize:
    """Rank a system's controllers and recommend one."""
    input:
        scores=for_each("controllers", "{}/scores.json"),
        loops=if_modelled(for_each("controllers", "{}/closed_loop.json")),
        observers=for_each("observers", "{}/scores.json"),
        runs=if_modelled(lambda w: mpc_runs(w.system, ["noisy", *plan.scenarios(w.system)])),
        scheme=if_modelled(SYSTEM / "mpc/scheme.json"),
        outdated=if_outdated("summarize"),
    output:
        summary=SYSTEM / "summary.json",
    log:
        LOGS / "{system}/summarize.log",
    priority: 1
    localrule: True
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("summarize"),
        runtime=needs.minutes("summarize"),
    params:
        python=run_script("closed_loop/summarize.py"),
        settings=settings("summarize"),
        receipt=receipt_file("summarize"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --scores {input.scores:q} --loops {input.loops:q} --observers {input.observers:q}"
        " --runs {input.runs:q} --scheme {input.scheme:q}"
        " -- --summary {output.summary:q}"
        " <<< {params.settings:q}"


rule study:
    """Run one study with the recommended controller."""
    input:
        summary=SYSTEM / "summary.json",
        controllers=for_each("controllers", "{}/controller.npz"),
        runs=lambda w: mpc_runs(w.system, plan.study_runs(w.study)),
        mpc=MPC,
        outdated=if_outdated("study"),
    output:
        study=SYSTEM / "studies/{study}.json",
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
        python=run_script("closed_loop/study.py"),
        settings=settings("study"),
        receipt=receipt_file("study"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --summary {input.summary:q} --controllers {input.controllers:q} --runs {input.runs:q}"
        " --mpc {input.mpc:q}"
        " -- --study {output.study:q}"
        " <<< {params.settings:q}"
