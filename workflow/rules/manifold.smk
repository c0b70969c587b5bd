# Embeddings, and what they show.


rule embed:
    """Learn one embedding from the training rows."""
    input:
        dataset=VIEW / "dataset.npz",
    output:
        embedding=VIEW / "embeddings" / "{embedding}.npz",
    log:
        LOGS / "{system}/{parametrization}/embed/{embedding}.log",
    priority: 3
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("embed"),
        runtime=needs.minutes("embed"),
    params:
        job=settings("embed"),
    shell:
        python("embed", dataset="input.dataset", embedding="output.embedding")


rule structure:
    """Measure the law's dimension, the modes and the steady states."""
    input:
        policies=SYSTEM / "policies.csv",
        census=SYSTEM / "policies.json",
        datasets=datasets,
        embeddings=in_each("embeddings", "{}.npz"),
    output:
        structure=SYSTEM / "structure.json",
    log:
        LOGS / "{system}/structure.log",
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("structure"),
        runtime=needs.minutes("structure"),
    params:
        job=settings("structure"),
    shell:
        python(
            "structure",
            policies="input.policies",
            census="input.census",
            datasets="input.datasets",
            embeddings="input.embeddings",
            structure="output.structure",
        )
