"""Reads a user's data file into policies.csv."""

from manifold_mpc.files import write_json
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.policies.logs.importing import import_policies
from manifold_mpc.policies.spreadsheet import write_csv
from manifold_mpc.policies.table import census
from manifold_mpc.progress import log
from manifold_mpc.seeds import generator


def main(job: jobs.ImportPolicies, files: Files) -> None:
    imported = import_policies(job.logs, job.problem, job.test_share, generator(job.seed))
    for note in imported.notes:
        log.warning(note)
    record = census(imported.table) | {"warnings": imported.notes}
    write_csv(files.path("policies"), imported.table)
    write_json(files.path("statistics"), record)


run(main)
