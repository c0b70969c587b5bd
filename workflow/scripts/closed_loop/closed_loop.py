"""Runs one saved controller in closed loop."""

from manifold_mpc.model.model import Model
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.scoring.closed_loop import evaluate


def main(job: jobs.OnView, files: Files) -> None:
    model = Model(job.problem)
    view = job.parametrization
    loops = evaluate(files.path("controller"), model, view, files.named("runs"), job.seed)
    loops.save(files.path("scores"))


run(main)
