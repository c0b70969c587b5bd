"""Computes x* for every solved policy."""

from manifold_mpc.config.problem import Problem
from manifold_mpc.config.sampling import parametrization_from
from manifold_mpc.features.parametrize import parametrize
from manifold_mpc.pipeline.job import Job, run
from manifold_mpc.policies import table
from manifold_mpc.progress import log
from manifold_mpc.seeds import generator


def main(job: Job) -> None:
    data = parametrize(
        table.read(job.path("policies")),
        Problem(**job["problem"]),
        parametrization_from(job["parametrization"]),
        job["policy_steps"],
        generator(job["seed"]),
    )
    for warning in data.warnings:
        log.warning(f"warning: {warning}")
    data.save(job.path("dataset"))


run(main)
