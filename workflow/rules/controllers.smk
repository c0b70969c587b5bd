# The files that users take away, and their errors against the solved policies.


rule assemble_controller:
    """Save a controller as NumPy and C, and score the saved file."""
    input:
        dataset=VIEW / "dataset.npz",
        maps=maps_of_controller,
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
        job=settings("assemble_controller"),
    shell:
        python(
            "assemble_controller",
            dataset="input.dataset",
            maps="input.maps",
            controller="output.controller",
            scores="output.scores",
        )


rule assemble_observer:
    """Save an observer, and score the saved file."""
    input:
        dataset=VIEW / "dataset.npz",
        maps=maps_of_observer,
    output:
        observer=VIEW / "observers" / "{observer}" / "observer.npz",
        scores=VIEW / "observers" / "{observer}" / "scores.json",
    log:
        LOGS / "{system}/{parametrization}/assemble_observer/{observer}.log",
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("assemble_observer"),
        runtime=needs.minutes("assemble_observer"),
    params:
        job=settings("assemble_observer"),
    shell:
        python(
            "assemble_observer",
            dataset="input.dataset",
            maps="input.maps",
            observer="output.observer",
            scores="output.scores",
        )
