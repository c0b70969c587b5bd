"""Draws one system's figures on one topic."""

from importlib import import_module

from manifold_mpc.files import read_json
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.report.figures.style import save_all


def main(job: jobs.Figures, files: Files) -> None:
    records = {name: read_json(path) for name, path in files.named("records").items()}
    module = import_module(f"manifold_mpc.report.figures.{job.topic}")
    save_all(module.figures(records), files.path("folder"))


run(main)
