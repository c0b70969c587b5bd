"""Learns one embedding from the training rows."""

from manifold_mpc.config.embeddings import embedding_from
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.manifold.learning import embed_dataset
from manifold_mpc.pipeline.job import Job, recording_failure, run


def main(job: Job) -> None:
    data = Dataset.load(job.path("dataset")).training(**job["subset"])
    with recording_failure(job.path("embedding")):
        embed_dataset(data, embedding_from(job["embedding"])).save(job.path("embedding"))


run(main)
