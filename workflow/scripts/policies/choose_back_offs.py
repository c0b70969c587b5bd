"""Finds the back-offs with which the hard constraints hold on the true plant, and their cost."""

from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.training.back_off.choice import choose_back_offs


def main(job: jobs.ChooseBackOffs, files: Files) -> None:
    back_offs = choose_back_offs(job.problem, job.robust, job.goal, job.steps, job.seed)
    back_offs.save(files.path("back_offs"))


run(main)
