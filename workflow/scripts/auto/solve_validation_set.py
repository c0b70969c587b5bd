"""Solves one shard of `auto`'s validation set, and keeps the MPC's runs as demonstrations."""

from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.seeds import generator
from manifold_mpc.training.data.validation_set import solve_validation_set


def main(job: jobs.SolveInitialStates, files: Files) -> None:
    with open_mpc(job.problem, *files.paths("mpc")) as mpc:
        found, demonstrations = solve_validation_set(
            mpc, job.starts, job.sample, job.steps, generator(job.seed)
        )
    found.save(files.path("validation_set"))
    demonstrations.save(files.path("demonstrations"), {})


run(main)
