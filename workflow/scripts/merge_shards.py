"""Joins a system's shards into policies.csv, and checks them."""

from manifold_mpc.config.problem import Problem
from manifold_mpc.files import write_json
from manifold_mpc.mpc.model import Model
from manifold_mpc.mpc.preparation import stored_scheme
from manifold_mpc.pipeline.job import Job, run
from manifold_mpc.policies.audit import check_discretization
from manifold_mpc.policies.spreadsheet import write_csv
from manifold_mpc.policies.table import census, from_shards
from manifold_mpc.seeds import generator


def main(job: Job) -> None:
    problem = Problem(**job["problem"])
    table = from_shards(job.paths("shards"), problem, job["test_share"], generator(job["seed"]))
    record = census(table, job["max_failures"])
    record |= check_discretization(table, Model(problem), stored_scheme(job.path("scheme")))
    write_csv(job.path("policies"), table)
    write_json(job.path("census"), record)


run(main)
