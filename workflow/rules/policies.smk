# Policies, solved once a system or read from a file, and x* for each parametrization.


rule prepare:
    """Choose the discretization and compile the derivatives."""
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
        job=settings("prepare"),
    shell:
        python("prepare", mpc="output.mpc")


rule solve:
    """Solve one shard of policies."""
    input:
        mpc=MPC,
    output:
        shard=SYSTEM / "shards" / "{shard}.npz",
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
        job=settings("solve"),
    shell:
        python("solve", mpc="input.mpc", shard="output.shard")


rule merge_shards:
    """Join the shards, split the rows, and check the solves and the discretization."""
    input:
        shards=shard_files,
        scheme=MPC[0],
    output:
        policies=SYSTEM / "policies.csv",
        census=SYSTEM / "policies.json",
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
        job=settings("merge_shards"),
    shell:
        python(
            "merge_shards",
            shards="input.shards",
            scheme="input.scheme",
            policies="output.policies",
            census="output.census",
        )


rule import_policies:
    """Read policies that were solved elsewhere."""
    input:
        data=lambda w: ancient(plan.config.systems[w.system].data),
    output:
        policies=SYSTEM / "policies.csv",
        census=SYSTEM / "policies.json",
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
        job=settings("import_policies"),
    shell:
        python(
            "import_policies",
            data="input.data",
            policies="output.policies",
            census="output.census",
        )


rule parametrize:
    """Compute x* for the solved policies."""
    input:
        policies=SYSTEM / "policies.csv",
    output:
        dataset=VIEW / "dataset.npz",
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
        job=settings("parametrize"),
    shell:
        python("parametrize", policies="input.policies", dataset="output.dataset")
