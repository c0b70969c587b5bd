"""Fits a controller, then refits it with policies from where it goes."""

from manifold_mpc.config.sampling import chosen
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.features.view import View
from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, recording_failure, run
from manifold_mpc.training.dagger import fit_controller, refine


def main(job: jobs.Refine, files: Files) -> None:
    data = Dataset.load(files.path("dataset")).training(job.subset.size, job.subset.seed)
    with (
        open_mpc(job.problem, *files.paths("mpc")) as mpc,
        recording_failure(files.path("map")),
    ):
        refine(
            lambda rows: fit_controller(rows, job.embedding, job.maps),
            data,
            mpc,
            View(mpc.model, chosen(job.parametrization, data.interface.variables)),
            job.refine,
            job.closed_loop,
            job.seed,
        ).save(files.path("map"))


run(main)
