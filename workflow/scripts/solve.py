"""Solves one shard of policies."""

from manifold_mpc.config.problem import Problem
from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.pipeline.job import Job, run
from manifold_mpc.policies.sampling import Shard, solve_shard


def main(job: Job) -> None:
    with open_mpc(Problem(**job["problem"]), *job.paths("mpc")) as mpc:
        solve_shard(mpc, Shard(**job["shard"]), job.path("shard"))


run(main)
