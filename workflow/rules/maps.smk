# Fitted maps. Each is shared by all controllers or observers that use it.


rule fit:
    """Fit one map by regression."""
    input:
        dataset=PARAMETRIZATION / "dataset.npz",
        embedding=embedding_of_map,
        outdated=if_outdated("fit"),
    output:
        map=PARAMETRIZATION / "maps/{map}.npz",
    log:
        LOGS / "{system}/{parametrization}/fit/{map}.log",
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("fit"),
        runtime=needs.minutes("fit"),
    params:
        python=run_script("maps/fit.py"),
        settings=settings("fit"),
        receipt=receipt_file("fit"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --dataset {input.dataset:q} --embedding {input.embedding:q}"
        " -- --map {output.map:q}"
        " <<< {params.settings:q}"


rule refine:
    """Fit a controller, and refit it with policies from the states that it visits (DAgger)."""
    input:
        dataset=PARAMETRIZATION / "dataset.npz",
        mpc=MPC,
        outdated=if_outdated("refine"),
    output:
        map=PARAMETRIZATION / "refined/{controller}.npz",
    log:
        LOGS / "{system}/{parametrization}/refine/{controller}.log",
    priority: 2
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("refine"),
        runtime=needs.minutes("refine"),
    params:
        python=run_script("maps/refine.py"),
        settings=settings("refine"),
        receipt=receipt_file("refine"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --dataset {input.dataset:q} --mpc {input.mpc:q}"
        " -- --map {output.map:q}"
        " <<< {params.settings:q}"
