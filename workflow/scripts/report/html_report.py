"""Writes the HTML report."""

import json
from pathlib import Path

from manifold_mpc.files import write_text
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.report.page import render
from manifold_mpc.report.results import read_results


def main(job: jobs.Report, files: Files) -> None:
    results = read_results(job.systems, files.paths("records"), files.paths("toy"))
    page = render(
        results,
        Path(__file__).parents[2] / "report" / "claims.yaml",
        files.paths("figures"),
        Path(__file__).parents[2] / "report" / "figure.rst",
        json.loads(job.config),
    )
    write_text(files.path("page"), page)


run(main)
