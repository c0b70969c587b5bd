"""Solves one shard of policies."""

from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.policies.sampling import Shard, solve_shard


def main(job: jobs.Solve, files: Files) -> None:
    with open_mpc(job.problem, *files.paths("mpc")) as mpc:
        solve_shard(
            mpc,
            Shard(job.seed, job.group, job.first, job.stop, job.steps, job.grid),
            files.path("shard"),
        )


run(main)
