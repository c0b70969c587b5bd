"""Takes the best round of `auto`."""

from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, recording_failure, run
from manifold_mpc.training.auto.selection import choose


def main(job: jobs.AutoChoose, files: Files) -> None:
    with recording_failure(files.path("map")):
        choose(files.paths("networks"), files.paths("falsifications"), job.goal).save(
            files.path("map")
        )


run(main)
