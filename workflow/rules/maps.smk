# Fitted maps. Each is shared by all controllers or observers that use it.

# Fit one map.
stage(
    "fit",
    input=dict(
        dataset=VIEW / "dataset.npz",
        embedding=embedding_of_map,
    ),
    output=dict(map=VIEW / "maps" / "{map}.npz"),
)

# Fit a controller, and refit it with policies from the states that it visits.
stage(
    "refine",
    input=dict(
        dataset=VIEW / "dataset.npz",
        mpc=MPC,
    ),
    output=dict(map=VIEW / "refined" / "{controller}.npz"),
    priority=2,
)
