"""Runs the implicit MPC in closed loop, for controllers to be compared with."""

from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.simulation.baseline import random_baseline, scenario_baseline


def main(job: jobs.RunMPC, files: Files) -> None:
    loop = job.closed_loop
    with open_mpc(job.problem, *files.paths("mpc")) as mpc:
        if job.scenario:
            baseline = scenario_baseline(mpc, loop, job.scenario, job.seed)
        else:
            baseline = random_baseline(mpc, loop, job.seed, range(*job.numbers))
    baseline.save(files.path("runs"))


run(main)
