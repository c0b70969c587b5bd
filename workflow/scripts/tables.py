"""Rolls all systems up into tidy tables."""

from pathlib import Path

from manifold_mpc.pipeline.job import Job, run
from manifold_mpc.report.results import read_results
from manifold_mpc.report.tables import write_tables


def main(job: Job) -> None:
    results = read_results(job["systems"], job.paths("records"), job.paths("toy"))
    write_tables(results, Path(__file__).parents[1] / "report" / "claims.yaml", job.paths("tables"))


run(main)
