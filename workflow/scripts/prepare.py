"""Chooses a system's discretization and compiles its derivatives."""

from manifold_mpc.config.problem import Problem
from manifold_mpc.mpc.preparation import prepare
from manifold_mpc.pipeline.job import Job, run


def main(job: Job) -> None:
    prepare(Problem(**job["problem"]), *job.paths("mpc"))


run(main)
