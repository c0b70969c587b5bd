"""Joins a system's shards into policies.csv, and checks them."""

from manifold_mpc.files import write_json
from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.policies.cross_check import cross_check, cross_check_warnings
from manifold_mpc.policies.discretization import check_discretization
from manifold_mpc.policies.failures import trajectory_warnings
from manifold_mpc.policies.spreadsheet import write_csv
from manifold_mpc.policies.table import census, from_shards
from manifold_mpc.progress import log
from manifold_mpc.seeds import generator


def main(job: jobs.MergeShards, files: Files) -> None:
    problem = job.problem
    table = from_shards(files.paths("shards"), problem, job.test_share, generator(job.seed))
    record = census(table, job.max_failures)
    with open_mpc(problem, *files.paths("mpc")) as mpc:
        record |= check_discretization(table, mpc.model, mpc.scheme)
        record["cross_check"] = cross_check(table, mpc, generator(job.seed, "cross_check"))
    record["warnings"] += cross_check_warnings(record["cross_check"])
    record["warnings"] += trajectory_warnings(table, problem)
    for warning in record["warnings"]:
        log.warning(warning)
    write_csv(files.path("policies"), table)
    write_json(files.path("statistics"), record)


run(main)
