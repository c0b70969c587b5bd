# Validation against the MPC, and the files that users take away.


rule solve_test_set:
    """Solve the MPC for one shard of the test set, and run it in closed loop from a sample."""
    input:
        mpc=MPC,
        outdated=if_outdated("solve_test_set"),
    output:
        test_set=SYSTEM / "mpc/test_set/{shard}.npz",
    log:
        LOGS / "{system}/solve_test_set/{shard}.log",
    priority: 2
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("solve_test_set"),
        runtime=needs.minutes("solve_test_set"),
    params:
        python=run_script("controllers/solve_test_set.py"),
        settings=settings("solve_test_set"),
        receipt=receipt_file("solve_test_set"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --mpc {input.mpc:q}"
        " -- --test_set {output.test_set:q}"
        " <<< {params.settings:q}"


rule run_robust_mpc:
    """Run the MPC with output feedback and model mismatch, for one shard of a set's runs."""
    input:
        mpc=MPC,
        initial_states=lambda w: mpc_shards(w.split)(w),
        settling_set=SETTLING_SET,
        outdated=if_outdated("run_robust_mpc"),
    output:
        runs=SYSTEM / "mpc/robust/{split}/{shard}.npz",
    log:
        LOGS / "{system}/run_robust_mpc/{split}/{shard}.log",
    priority: 2
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("run_robust_mpc"),
        runtime=needs.minutes("run_robust_mpc"),
    params:
        python=run_script("controllers/run_robust_mpc.py"),
        settings=settings("run_robust_mpc"),
        receipt=receipt_file("run_robust_mpc"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --mpc {input.mpc:q} --initial_states {input.initial_states:q}"
        " --settling_set {input.settling_set:q}"
        " -- --runs {output.runs:q}"
        " <<< {params.settings:q}"


rule assemble_controller:
    """Validate a controller, and save it with its verdict as NumPy and C."""
    input:
        dataset=PARAMETRIZATION / "dataset.npz",
        maps=maps_of_controller,
        mpc=if_modelled(MPC),
        test_set=mpc_shards("test_set"),
        settling_set=if_robust(SETTLING_SET),
        robust_runs=if_robust(mpc_shards("robust/test_set")),
        outdated=if_outdated("assemble_controller"),
    output:
        controller=CONTROLLER / "controller.npz",
        source=CONTROLLER / "controller.c",
        header=CONTROLLER / "controller.h",
        scores=CONTROLLER / "scores.json",
    log:
        LOGS / "{system}/{parametrization}/assemble_controller/{controller}.log",
    priority: 1
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("assemble_controller"),
        runtime=needs.minutes("assemble_controller"),
    params:
        python=run_script("controllers/assemble_controller.py"),
        settings=settings("assemble_controller"),
        receipt=receipt_file("assemble_controller"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --dataset {input.dataset:q} --maps {input.maps:q} --mpc {input.mpc:q}"
        " --test_set {input.test_set:q} --settling_set {input.settling_set:q}"
        " --robust_runs {input.robust_runs:q}"
        " -- --controller {output.controller:q} --source {output.source:q}"
        " --header {output.header:q} --scores {output.scores:q}"
        " <<< {params.settings:q}"


rule assemble_observer:
    """Save an observer, and score the saved file."""
    input:
        dataset=PARAMETRIZATION / "dataset.npz",
        maps=maps_of_observer,
        outdated=if_outdated("assemble_observer"),
    output:
        observer=PARAMETRIZATION / "observers/{observer}/observer.npz",
        scores=PARAMETRIZATION / "observers/{observer}/scores.json",
    log:
        LOGS / "{system}/{parametrization}/assemble_observer/{observer}.log",
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("assemble_observer"),
        runtime=needs.minutes("assemble_observer"),
    params:
        python=run_script("controllers/assemble_observer.py"),
        settings=settings("assemble_observer"),
        receipt=receipt_file("assemble_observer"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --dataset {input.dataset:q} --maps {input.maps:q}"
        " -- --observer {output.observer:q} --scores {output.scores:q}"
        " <<< {params.settings:q}"
