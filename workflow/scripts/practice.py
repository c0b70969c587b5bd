"""Solves one shard of the starts and runs that `auto` begins with."""

from manifold_mpc.judging.survey import draw_starts, survey
from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.harness import Files, run
from manifold_mpc.seeds import generator
from manifold_mpc.training.lessons import take_notes
from manifold_mpc.training.sidesteps import sidestep


def main(job: jobs.Survey, files: Files) -> None:
    with open_mpc(job.problem, *files.paths("mpc")) as mpc:
        tried = draw_starts(mpc, job.starts, generator(job.seed))
        found, courses = survey(mpc, tried, job.sample, job.steps)
        beside = sidestep(mpc, courses, 2 * job.starts, generator(job.seed, "beside"))
    found.save(files.path("survey"))
    take_notes(mpc.model, tried, courses, beside).save(files.path("notes"), {})


run(main)
