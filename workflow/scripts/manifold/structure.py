"""Describes a system's policies, embeddings and dynamics."""

from manifold_mpc.features.dataset import Dataset
from manifold_mpc.files import read_json, write_json
from manifold_mpc.model.linear import modes
from manifold_mpc.model.model import Model
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.policies import table
from manifold_mpc.studies.bifurcation import steady_states
from manifold_mpc.studies.negative_controls import negative_controls
from manifold_mpc.studies.structure import describe_parametrization, unsolved


def main(job: jobs.Structure, files: Files) -> None:
    problem = job.problem
    embeddings = iter(files.paths("embeddings"))
    record = {
        "point": problem.point,
        "inputs": list(problem.inputs),
        "doubts": job.warnings,
        "census": read_json(files.path("statistics")),
        "unsolved": unsolved(table.read(files.path("policies")), problem.point),
        "sensors": {path.parent.name: read_json(path) for path in files.paths("sensors")},
        "parametrizations": {
            name: describe_parametrization(
                Dataset.load(path), [(k, e.kind, next(embeddings)) for k, e in job.embeddings]
            )
            for name, path in zip(job.parametrizations, files.paths("datasets"), strict=True)
        },
    }
    if problem.linear:
        record["modes"] = modes(problem.linear, problem.dt)
    if job.bifurcation:
        record["bifurcation"] = steady_states(Model(problem), job.bifurcation)
    if job.has_claims:
        first = Dataset.load(files.paths("datasets")[0])
        record["controls"] = negative_controls(
            problem, first, dict(job.embeddings), job.bifurcation
        )
    write_json(files.path("structure"), record)


run(main)
