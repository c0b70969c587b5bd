"""Describes a system's policies, embeddings and dynamics."""

from manifold_mpc.config.evaluation import Bifurcation
from manifold_mpc.config.problem import Problem
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.files import read_json, write_json
from manifold_mpc.mpc.linear import modes
from manifold_mpc.mpc.model import Model
from manifold_mpc.pipeline.job import Job, run
from manifold_mpc.policies import table
from manifold_mpc.studies.bifurcation import steady_states
from manifold_mpc.studies.structure import describe_parametrization, unsolved


def main(job: Job) -> None:
    problem, files = Problem(**job["problem"]), iter(job.paths("embeddings"))
    record = {
        "point": problem.point,
        "inputs": list(problem.inputs),
        "census": read_json(job.path("census")),
        "unsolved": unsolved(table.read(job.path("policies")), problem.point),
        "parametrizations": {
            name: describe_parametrization(
                Dataset.load(path), [(*e, next(files)) for e in job["embeddings"]]
            )
            for name, path in zip(job["parametrizations"], job.paths("datasets"), strict=True)
        },
    }
    if problem.linear:
        record["modes"] = modes(problem.linear)
    if job["bifurcation"]:
        record["bifurcation"] = steady_states(Model(problem), Bifurcation(**job["bifurcation"]))
    write_json(job.path("structure"), record)


run(main)
