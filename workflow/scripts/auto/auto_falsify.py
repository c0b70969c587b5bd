"""Stresses a round of `auto` from one shard of fresh starts, and solves where it fails."""

from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.training.auto.records import read_meta, skip


def main(job: jobs.AutoProbe, files: Files) -> None:
    if "round" not in read_meta(files.path("student")):
        return skip(files.path("probe"))
    from manifold_mpc.pipeline.rounds import probe  # slow to import

    probe(job, files)


run(main)
