"""Fits one map."""

from manifold_mpc.features.dataset import Dataset
from manifold_mpc.manifold.embedding import Embedding
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, recording_failure, run
from manifold_mpc.regressors.maps import fit_map


def main(job: jobs.Fit, files: Files) -> None:
    data = Dataset.load(files.path("dataset")).training(job.subset.size, job.subset.seed)
    with recording_failure(files.path("map")):
        phi = next((Embedding.load(path).coordinates for path in files.paths("embedding")), None)
        fit_map(job.map, data, phi).save(files.path("map"))


run(main)
