# The files that users take away, and their errors against the solved policies.

# Save a controller as NumPy and C, and score the saved file.
stage(
    "assemble_controller",
    input=dict(
        dataset=VIEW / "dataset.npz",
        maps=maps_of_controller,
    ),
    output=dict(
        controller=CONTROLLER / "controller.npz",
        source=CONTROLLER / "controller.c",
        header=CONTROLLER / "controller.h",
        scores=CONTROLLER / "scores.json",
    ),
    priority=1,
)

# Save an observer, and score the saved file.
stage(
    "assemble_observer",
    input=dict(
        dataset=VIEW / "dataset.npz",
        maps=maps_of_observer,
    ),
    output=dict(
        observer=VIEW / "observers" / "{observer}" / "observer.npz",
        scores=VIEW / "observers" / "{observer}" / "scores.json",
    ),
)
