"""Solves the MPC for one shard of the test set, and runs it in closed loop from a sample."""

from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.seeds import generator
from manifold_mpc.validation.runs.test_set import draw_initial_states, solve_test_set


def main(job: jobs.SolveInitialStates, files: Files) -> None:
    with open_mpc(job.problem, *files.paths("mpc")) as mpc:
        tried = draw_initial_states(mpc, job.starts, generator(job.seed), held_out=True)
        found, _ = solve_test_set(mpc, tried, job.sample, job.steps)
    found.save(files.path("test_set"))


run(main)
