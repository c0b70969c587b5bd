"""Computes and draws the paper's example of the informed metric."""

from manifold_mpc.files import write_json
from manifold_mpc.pipeline.job import Job, run
from manifold_mpc.report.figures.style import save_all
from manifold_mpc.report.figures.toy import figures
from manifold_mpc.studies.toy import toy


def main(job: Job) -> None:
    record = toy()
    save_all(figures(record), job.path("folder"))
    write_json(job.path("record"), {"error": record["error"]})


run(main)
