"""Chooses a system's discretization and compiles its derivatives."""

from manifold_mpc.mpc.preparation import prepare
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run


def main(job: jobs.OnProblem, files: Files) -> None:
    prepare(job.problem, *files.paths("mpc"))


run(main)
