"""Runs the MPC behind the estimator on the true plant, for a shard of the runs that all share."""

from manifold_mpc.files import write_arrays
from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.harness import Files, run
from manifold_mpc.validation.robust.margins import margin_trials
from manifold_mpc.validation.robust.runs import Chain
from manifold_mpc.validation.runs.baseline import NoReference, Reference
from manifold_mpc.validation.runs.test_set import Survey


def main(job: jobs.RunChain, files: Files) -> None:
    with open_mpc(job.problem, *files.paths("mpc")) as mpc:
        survey = Survey.load(files.paths("survey"))
        try:
            reference = Reference(mpc, survey, job.chain.closed_loop.steps, job.goal)
        except NoReference:  # the verdict says so
            write_arrays(files.path("runs"), {}, {})
            return
        chain = Chain(mpc, reference, job.chain, files.path("pace"))
        trials = chain.sample + margin_trials(chain) if job.margins else chain.sample
        chain.save(trials.take(slice(job.shard, None, job.shards)), files.path("runs"))


run(main)
