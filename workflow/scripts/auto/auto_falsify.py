"""Searches one shard of new initial states for counterexamples to a round of `auto`."""

from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.training.auto.sequence import read_meta, skip


def main(job: jobs.AutoFalsify, files: Files) -> None:
    if "round" not in read_meta(files.path("network")):
        return skip(files.path("falsification"))
    from manifold_mpc.pipeline.execution.rounds import falsify  # slow to import

    falsify(job, files)


run(main)
