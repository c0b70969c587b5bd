"""Fits one map."""

from manifold_mpc.features.dataset import Dataset
from manifold_mpc.manifold.embedding import Embedding
from manifold_mpc.pipeline.job import Job, recording_failure, run
from manifold_mpc.regressors.maps import fit_map


def main(job: Job) -> None:
    data = Dataset.load(job.path("dataset")).training(**job["subset"])
    with recording_failure(job.path("map")):
        phi = next((Embedding.load(path).coordinates for path in job.paths("embedding")), None)
        fit_map(job["role"], job["regressor"], data, phi, job["seed"], job["width"]).save(
            job.path("map")
        )


run(main)
