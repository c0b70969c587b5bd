# Fitted maps. Each is shared by all controllers or observers that use it.


rule fit:
    """Fit one map."""
    input:
        dataset=VIEW / "dataset.npz",
        embedding=embedding_of_map,
    output:
        map=VIEW / "maps" / "{map}.npz",
    log:
        LOGS / "{system}/{parametrization}/fit/{map}.log",
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("fit"),
        runtime=needs.minutes("fit"),
    params:
        job=settings("fit"),
    shell:
        python("fit", dataset="input.dataset", embedding="input.embedding", map="output.map")


rule refine:
    """Fit a controller, and refit it with policies from the states that it visits."""
    input:
        dataset=VIEW / "dataset.npz",
        mpc=MPC,
    output:
        map=VIEW / "refined" / "{controller}.npz",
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
        job=settings("refine"),
    shell:
        python("refine", dataset="input.dataset", mpc="input.mpc", map="output.map")
