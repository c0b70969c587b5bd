"""Draws one system's figures on one topic."""

from importlib import import_module

from manifold_mpc.files import read_json
from manifold_mpc.pipeline.job import Job, run
from manifold_mpc.report.figures.style import save_all


def main(job: Job) -> None:
    records = {name: read_json(path) for name, path in job.named("records").items()}
    module = import_module(f"manifold_mpc.report.figures.{job['topic']}")
    save_all(module.figures(records), job.path("folder"))


run(main)
