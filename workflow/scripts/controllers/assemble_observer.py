"""Saves an observer, and scores what was saved."""

from manifold_mpc.features.dataset import Dataset
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.release.delivery import deliver_observer


def main(job: jobs.Assemble, files: Files) -> None:
    data = Dataset.load(files.path("dataset"))
    scores = deliver_observer(files.paths("maps"), data, job.origin, files.path("observer"))
    scores.save(files.path("scores"))


run(main)
