"""Trains or shrinks the network in one round of `auto`, unless the rounds are over."""

from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, recording_failure, run
from manifold_mpc.training.auto.sequence import next_task, skip


def main(job: jobs.AutoRound, files: Files) -> None:
    earlier = files.paths("earlier_networks"), files.paths("falsifications")
    if not (task := next_task(*earlier, job.goal, job.rounds, job.shrinks)):
        return skip(files.path("network"))
    from manifold_mpc.pipeline.execution.rounds import distil, train  # slow to import

    with recording_failure(files.path("network")):
        (train if task == "train" else distil)(job, files)


run(main)
