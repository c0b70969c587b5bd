"""Reads a user's data file into policies.csv."""

from manifold_mpc.config.problem import Problem
from manifold_mpc.files import write_json
from manifold_mpc.pipeline.job import Job, run
from manifold_mpc.policies.logs.importing import import_policies
from manifold_mpc.policies.spreadsheet import write_csv
from manifold_mpc.policies.table import census
from manifold_mpc.seeds import generator


def main(job: Job) -> None:
    problem, rng = Problem(**job["problem"]), generator(job["seed"])
    table, notes = import_policies(job.path("data"), problem, job["test_share"], rng)
    record = census(table) | {"warnings": notes}
    write_csv(job.path("policies"), table)
    write_json(job.path("census"), record)


run(main)
