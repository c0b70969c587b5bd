"""Reads a user's data file into policies.csv."""

from manifold_mpc.files import write_json
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.harness import Files, run
from manifold_mpc.policies.logs.importing import import_policies
from manifold_mpc.policies.spreadsheet import write_csv
from manifold_mpc.policies.table import census
from manifold_mpc.seeds import generator


def main(job: jobs.ImportPolicies, files: Files) -> None:
    problem, rng = job.problem, generator(job.seed)
    table, notes = import_policies(files.paths("data")[0], problem, job.test_share, rng)
    record = census(table) | {"warnings": notes}
    write_csv(files.path("policies"), table)
    write_json(files.path("census"), record)


run(main)
