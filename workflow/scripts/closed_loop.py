"""Runs one saved controller in closed loop."""

from manifold_mpc.judging.closed_loop import evaluate
from manifold_mpc.mpc.model import Model
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.harness import Files, run


def main(job: jobs.OnView, files: Files) -> None:
    model, view = Model(job.problem), job.parametrization
    loops = evaluate(files.path("controller"), model, view, files.named("runs"), job.seed)
    loops.save(files.path("scores"))


run(main)
