# Embeddings of the policies, and what they show.


rule embed:
    """Learn one embedding from the training rows."""
    input:
        dataset=PARAMETRIZATION / "dataset.npz",
        outdated=if_outdated("embed"),
    output:
        embedding=PARAMETRIZATION / "embeddings/{embedding}.npz",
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
        python=run_script("manifold/embed.py"),
        settings=settings("embed"),
        receipt=receipt_file("embed"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --dataset {input.dataset:q}"
        " -- --embedding {output.embedding:q}"
        " <<< {params.settings:q}"


rule structure:
    """Measure the control law's dimension, the plant's modes and its steady states."""
    input:
        policies=SYSTEM / "policies.csv",
        statistics=SYSTEM / "policies.json",
        datasets=datasets,
        sensors=lambda w: sensor_choices(w.system, plan.config.views(w.system)),
        embeddings=for_each("embeddings", "{}.npz"),
        outdated=if_outdated("structure"),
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
        python=run_script("manifold/structure.py"),
        settings=settings("structure"),
        receipt=receipt_file("structure"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --policies {input.policies:q} --statistics {input.statistics:q}"
        " --datasets {input.datasets:q} --sensors {input.sensors:q}"
        " --embeddings {input.embeddings:q}"
        " -- --structure {output.structure:q}"
        " <<< {params.settings:q}"
