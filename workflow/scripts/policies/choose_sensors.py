"""Finds the sets of sensors that determine the manifold's coordinates, and chooses one."""

from manifold_mpc.config.sampling import Choice
from manifold_mpc.files import write_json
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.policies import table
from manifold_mpc.progress import log
from manifold_mpc.studies.sensors import Readings, choose


def main(job: jobs.ChooseSensors, files: Files) -> None:
    choice = job.parametrization
    assert isinstance(choice, Choice)
    policies = table.read(files.path("policies"))
    readings = Readings(policies, job.problem, choice, job.embedding, job.policy_steps, job.seed)
    record = choose(readings, choice)
    log.info(" ".join([f"chose {', '.join(record['chosen'])}.", *record["warnings"]]))
    write_json(files.path("sensors"), record)


run(main)
