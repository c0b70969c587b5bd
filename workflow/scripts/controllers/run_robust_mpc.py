"""Runs the MPC with output feedback and model mismatch, for one shard of the baseline's runs."""

from manifold_mpc.files import write_arrays
from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.validation.robust.margins import margin_conditions
from manifold_mpc.validation.robust.runs import RobustEvaluator
from manifold_mpc.validation.runs.baseline import MPCBaseline, NoBaseline
from manifold_mpc.validation.runs.test_set import TestSet


def main(job: jobs.RunRobustMPC, files: Files) -> None:
    with open_mpc(job.problem, *files.paths("mpc")) as mpc:
        test_set = TestSet.load(files.paths("initial_states"))
        try:
            baseline = MPCBaseline(mpc, test_set, job.robust.closed_loop.steps, job.goal)
        except NoBaseline:  # the verdict says so
            write_arrays(files.path("runs"), {}, {})
            return
        robust = RobustEvaluator(mpc, baseline, job.robust, files.path("settling_set"))
        conditions = robust.sample + margin_conditions(robust) if job.margins else robust.sample
        robust.save(conditions.take(slice(job.shard, None, job.shards)), files.path("runs"))


run(main)
