# The training data: policies, solved or read from the user's files, and x* for each of them.


rule choose_back_offs:
    """Find the back-offs with which the hard constraints hold on the true plant, and their cost."""
    input:
        outdated=if_outdated("choose_back_offs"),
    output:
        back_offs=SYSTEM / "mpc/back_offs.json",
    log:
        LOGS / "{system}/choose_back_offs.log",
    priority: 3
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("choose_back_offs"),
        runtime=needs.minutes("choose_back_offs"),
    params:
        python=run_script("policies/choose_back_offs.py"),
        settings=settings("choose_back_offs"),
        receipt=receipt_file("choose_back_offs"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " -- --back_offs {output.back_offs:q}"
        " <<< {params.settings:q}"


rule prepare:
    """Choose the discretization and the solver, and compile the derivatives."""
    input:
        back_offs=back_offs_if_any,
        outdated=if_outdated("prepare"),
    output:
        mpc=MPC,
    log:
        LOGS / "{system}/prepare.log",
    priority: 3
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("prepare"),
        runtime=needs.minutes("prepare"),
    params:
        python=run_script("policies/prepare.py"),
        settings=settings("prepare"),
        receipt=receipt_file("prepare"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --back_offs {input.back_offs:q}"
        " -- --mpc {output.mpc:q}"
        " <<< {params.settings:q}"


rule solve:
    """Solve the MPC along one shard of the sampled trajectories."""
    input:
        mpc=MPC,
        outdated=if_outdated("solve"),
    output:
        shard=SYSTEM / "shards/{shard}.npz",
    log:
        LOGS / "{system}/solve/{shard}.log",
    priority: 3
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("solve"),
        runtime=needs.minutes("solve"),
    params:
        python=run_script("policies/solve.py"),
        settings=settings("solve"),
        receipt=receipt_file("solve"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --mpc {input.mpc:q}"
        " -- --shard {output.shard:q}"
        " <<< {params.settings:q}"


rule merge_shards:
    """Join the shards, split the rows, check the discretization, and cross-check with IPOPT."""
    input:
        shards=policy_shards,
        mpc=MPC,
        outdated=if_outdated("merge_shards"),
    output:
        policies=SYSTEM / "policies.csv",
        statistics=SYSTEM / "policies.json",
    log:
        LOGS / "{system}/merge_shards.log",
    wildcard_constraints:
        system=one_of(plan.solved),
    priority: 3
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("merge_shards"),
        runtime=needs.minutes("merge_shards"),
    params:
        python=run_script("policies/merge_shards.py"),
        settings=settings("merge_shards"),
        receipt=receipt_file("merge_shards"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --shards {input.shards:q} --mpc {input.mpc:q}"
        " -- --policies {output.policies:q} --statistics {output.statistics:q}"
        " <<< {params.settings:q}"


rule import_policies:
    """Read policies that were solved or logged elsewhere."""
    input:
        data=users_data_files,
        outdated=if_outdated("import_policies"),
    output:
        policies=SYSTEM / "policies.csv",
        statistics=SYSTEM / "policies.json",
    log:
        LOGS / "{system}/import_policies.log",
    wildcard_constraints:
        system=one_of(plan.imported),
    priority: 3
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("import_policies"),
        runtime=needs.minutes("import_policies"),
    params:
        python=run_script("policies/import_policies.py"),
        settings=settings("import_policies"),
        receipt=receipt_file("import_policies"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --data {input.data:q}"
        " -- --policies {output.policies:q} --statistics {output.statistics:q}"
        " <<< {params.settings:q}"


rule choose_sensors:
    """Find the sets of sensors that determine the manifold's coordinates, and choose one."""
    input:
        policies=SYSTEM / "policies.csv",
        outdated=if_outdated("choose_sensors"),
    output:
        sensors=PARAMETRIZATION / "sensors.json",
    log:
        LOGS / "{system}/{parametrization}/choose_sensors.log",
    priority: 3
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("choose_sensors"),
        runtime=needs.minutes("choose_sensors"),
    params:
        python=run_script("policies/choose_sensors.py"),
        settings=settings("choose_sensors"),
        receipt=receipt_file("choose_sensors"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --policies {input.policies:q}"
        " -- --sensors {output.sensors:q}"
        " <<< {params.settings:q}"


rule parametrize:
    """Compute x* for the solved policies."""
    input:
        policies=SYSTEM / "policies.csv",
        sensors=lambda w: sensor_choices(w.system, [w.parametrization]),
        outdated=if_outdated("parametrize"),
    output:
        dataset=PARAMETRIZATION / "dataset.npz",
    log:
        LOGS / "{system}/{parametrization}/parametrize.log",
    priority: 3
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("parametrize"),
        runtime=needs.minutes("parametrize"),
    params:
        python=run_script("policies/parametrize.py"),
        settings=settings("parametrize"),
        receipt=receipt_file("parametrize"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --policies {input.policies:q} --sensors {input.sensors:q}"
        " -- --dataset {output.dataset:q}"
        " <<< {params.settings:q}"
