"""Fits a controller, then refits it with policies from where it goes."""

from manifold_mpc.config.controllers import Refinement
from manifold_mpc.config.evaluation import ClosedLoop
from manifold_mpc.config.problem import Problem
from manifold_mpc.config.sampling import parametrization_from
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.features.view import View
from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.pipeline.job import Job, recording_failure, run
from manifold_mpc.training.refinement import fit_controller, refine


def main(job: Job) -> None:
    data = Dataset.load(job.path("dataset")).training(**job["subset"])
    with (
        open_mpc(Problem(**job["problem"]), *job.paths("mpc")) as mpc,
        recording_failure(job.path("map")),
    ):
        refine(
            lambda rows: fit_controller(rows, job["embedding"], job["maps"]),
            data,
            mpc,
            View(mpc.model, parametrization_from(job["parametrization"])),
            Refinement(**job["refine"]),
            ClosedLoop(noise=job["noise"]),
            job["seed"],
        ).save(job.path("map"))


run(main)
