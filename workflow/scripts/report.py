"""Writes the HTML report."""

import json
from pathlib import Path

from manifold_mpc.files import write_text
from manifold_mpc.pipeline.job import Job, run
from manifold_mpc.report.page import render
from manifold_mpc.report.results import read_results


def main(job: Job) -> None:
    results = read_results(job["systems"], job.paths("records"), job.paths("toy"))
    page = render(
        results,
        Path(__file__).parents[1] / "report" / "claims.yaml",
        job.paths("figures"),
        Path(__file__).parents[1] / "report" / "figure.rst",
        json.loads(job["config"]),
    )
    write_text(job.path("report"), page)


run(main)
