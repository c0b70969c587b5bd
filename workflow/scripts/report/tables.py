"""Rolls all systems up into tidy tables."""

from pathlib import Path

from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.report.results import read_results
from manifold_mpc.report.tables import write_tables


def main(job: jobs.Tables, files: Files) -> None:
    results = read_results(job.systems, files.paths("records"), files.paths("toy"))
    write_tables(
        results, Path(__file__).parents[2] / "report" / "claims.yaml", files.paths("tables")
    )


run(main)
