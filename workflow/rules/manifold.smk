# Embeddings, and what they show.

# Learn one embedding from the training rows.
stage(
    "embed",
    input=dict(dataset=VIEW / "dataset.npz"),
    output=dict(embedding=VIEW / "embeddings" / "{embedding}.npz"),
    priority=3,
)

# Measure the law's dimension, the modes and the steady states.
stage(
    "structure",
    input=dict(
        policies=SYSTEM / "policies.csv",
        census=SYSTEM / "policies.json",
        datasets=datasets,
        sensors=lambda w: sensor_files(w.system, plan.config.views(w.system)),
        embeddings=in_each("embeddings", "{}.npz"),
    ),
    output=dict(structure=SYSTEM / "structure.json"),
)
