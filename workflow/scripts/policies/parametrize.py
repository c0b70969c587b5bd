"""Computes x* for every solved policy."""

from manifold_mpc.config.sampling import chosen
from manifold_mpc.features.parametrize import parametrize
from manifold_mpc.files import read_json
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.policies import table
from manifold_mpc.progress import log
from manifold_mpc.seeds import generator


def main(job: jobs.Parametrize, files: Files) -> None:
    names = [name for path in files.paths("sensors") for name in read_json(path)["chosen"]]
    data = parametrize(
        table.read(files.path("policies")),
        job.problem,
        chosen(job.parametrization, names),
        job.policy_steps,
        generator(job.seed),
    )
    for warning in data.warnings:
        log.warning(f"warning: {warning}")
    data.save(files.path("dataset"))


run(main)
