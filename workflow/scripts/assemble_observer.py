"""Saves an observer, and scores what was saved."""

from manifold_mpc.export.assembly import assemble_observer
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.files import write_json
from manifold_mpc.pipeline.job import Job, run


def main(job: Job) -> None:
    data = Dataset.load(job.path("dataset"))
    scores = assemble_observer(job.paths("maps"), data, job["origin"], job.path("observer"))
    write_json(job.path("scores"), scores)


run(main)
