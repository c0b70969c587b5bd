"""Chooses a system's discretization and compiles its derivatives."""

from manifold_mpc.mpc.back_off import BackOffs
from manifold_mpc.mpc.preparation import prepare
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run


def main(job: jobs.OnProblem, files: Files) -> None:
    record, library = files.paths("mpc")
    back_offs = next(map(BackOffs.load, files.paths("back_offs")), None)
    prepare(job.problem, record, library, back_offs)


run(main)
