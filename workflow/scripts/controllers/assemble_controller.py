"""Validates a controller, and saves it with its verdict as NumPy and C."""

from contextlib import ExitStack

from manifold_mpc.config.sampling import chosen
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.features.view import View
from manifold_mpc.mpc.preparation import open_mpc, prepared_back_offs
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.release.delivery import deliver_controller
from manifold_mpc.validation.runs.drift_region import with_drift_region
from manifold_mpc.validation.runs.test_set import TestSet
from manifold_mpc.validation.validator import RobustSetup, Validator


def main(job: jobs.AssembleController, files: Files) -> None:
    data = Dataset.load(files.path("dataset"))
    validator, back_offs = None, None
    trained_on = data.training(job.subset.size, job.subset.seed)
    with ExitStack() as stack:
        if job.problem.has_model:
            mpc = stack.enter_context(open_mpc(job.problem, *files.paths("mpc")))
            back_offs = prepared_back_offs(files.paths("mpc")[0])
            view = View(mpc.model, chosen(job.parametrization, data.interface.variables))
            test_set = TestSet.load(files.paths("test_set"))
            if job.projects:  # only `auto` does, and only it is trained along a drift
                data = with_drift_region(data, view, test_set)
            loop = job.closed_loop
            robust = (
                RobustSetup(job.robust, files.path("settling_set"), files.paths("robust_runs"))
                if job.robust
                else None
            )
            validator = Validator(mpc, view, test_set, job.goal, loop.steps, robust, loop.noise)
        scores = deliver_controller(
            files.paths("maps"),
            data,
            trained_on,
            job.origin,
            files.path("controller"),
            validator,
            job.projects,
            job.goal.weights,
            back_offs,
        )
    scores.save(files.path("scores"))


run(main)
