"""Trains one round of `auto`, unless the rounds are over."""

from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.harness import Files, recording_failure, run
from manifold_mpc.training.journal import is_over, skip


def main(job: jobs.AutoRound, files: Files) -> None:
    if is_over(files.paths("trained"), files.paths("probes"), job.goal):
        return skip(files.path("student"))
    from manifold_mpc.pipeline.rounds import train  # slow to import

    with recording_failure(files.path("student")):
        train(job, files)


run(main)
