"""Runs one saved controller in closed loop."""

from manifold_mpc.config.problem import Problem
from manifold_mpc.config.sampling import parametrization_from
from manifold_mpc.features.view import View
from manifold_mpc.files import write_json
from manifold_mpc.judging.closed_loop import evaluate
from manifold_mpc.mpc.model import Model
from manifold_mpc.pipeline.job import Job, run


def main(job: Job) -> None:
    model = Model(Problem(**job["problem"]))
    view = View(model, parametrization_from(job["parametrization"]))
    record = evaluate(job.path("controller"), model, view, job.named("runs"), job["seed"])
    write_json(job.path("scores"), record)


run(main)
