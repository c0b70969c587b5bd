"""Saves a controller as NumPy and C, and scores what was saved."""

from manifold_mpc.features.dataset import Dataset
from manifold_mpc.judging.delivery import deliver_controller
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.harness import Files, run


def main(job: jobs.Assemble, files: Files) -> None:
    data = Dataset.load(files.path("dataset"))
    trained_on = data.training(job.subset.size, job.subset.seed)
    scores = deliver_controller(
        files.paths("maps"), data, trained_on, job.origin, files.path("controller")
    )
    scores.save(files.path("scores"))


run(main)
