"""Learns one embedding from the training rows."""

from manifold_mpc.features.dataset import Dataset
from manifold_mpc.manifold.learning import embed_dataset
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, recording_failure, run


def main(job: jobs.Embed, files: Files) -> None:
    data = Dataset.load(files.path("dataset")).training(job.subset.size, job.subset.seed)
    with recording_failure(files.path("embedding")):
        embed_dataset(data, job.embedding).save(files.path("embedding"))


run(main)
