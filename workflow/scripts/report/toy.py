"""Computes and draws the paper's example of the informed metric."""

from manifold_mpc.files import write_json
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.report.figures.style import save_all
from manifold_mpc.report.figures.toy import figures
from manifold_mpc.studies.toy import toy


def main(job: jobs.Job, files: Files) -> None:
    record = toy()
    save_all(figures(record), files.path("folder"))
    write_json(files.path("record"), {key: record[key] for key in ("error", "control")})


run(main)
