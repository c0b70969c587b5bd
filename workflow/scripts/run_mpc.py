"""Runs the implicit MPC in closed loop, for controllers to be compared with."""

from manifold_mpc.config.evaluation import ClosedLoop, Scenario
from manifold_mpc.config.problem import Problem
from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.pipeline.job import Job, run
from manifold_mpc.simulation.baseline import random_baseline, scenario_baseline


def main(job: Job) -> None:
    loop = ClosedLoop(**job["closed_loop"])
    with open_mpc(Problem(**job["problem"]), *job.paths("mpc")) as mpc:
        if "scenario" in job.settings:
            baseline = scenario_baseline(mpc, loop, Scenario(**job["scenario"]), job["seed"])
        else:
            baseline = random_baseline(mpc, loop, job["seed"], range(*job["numbers"]))
    baseline.save(job.path("runs"))


run(main)
