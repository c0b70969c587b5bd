"""Saves a controller as NumPy and C, and scores what was saved."""

from manifold_mpc.export.assembly import assemble_controller
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.files import write_json
from manifold_mpc.pipeline.job import Job, run


def main(job: Job) -> None:
    data = Dataset.load(job.path("dataset"))
    trained_on = data.training(**job["subset"])
    scores = assemble_controller(
        job.paths("maps"), data, trained_on, job["origin"], job.path("controller")
    )
    write_json(job.path("scores"), scores)


run(main)
