"""Runs one study with a system's recommended controller."""

from importlib import import_module

from manifold_mpc.files import write_json
from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.storage import load_as
from manifold_mpc.scoring.results import Summary
from manifold_mpc.studies.context import StudyContext, join_shards


def main(job: jobs.Study, files: Files) -> None:
    summary = Summary.load(files.path("summary"))
    if (best := summary.studied) is None:
        note = f"The study {job.study} is skipped: it needs a controller that sees the state."
        return write_json(files.path("study"), {"rows": [], "note": note})
    index = next(i for i, entry in enumerate(summary.controllers) if entry is best)
    controller = load_as(Controller, files.paths("controllers")[index])
    with open_mpc(job.problem, *files.paths("mpc")) as mpc:
        context = StudyContext(
            controller, mpc, join_shards(files.named("runs")), job.settings, job.seed
        )
        record = import_module(f"manifold_mpc.studies.{job.study}").study(context)
    labels = {"parametrization": best.parametrization, "controller": best.controller}
    write_json(files.path("study"), record | {"rows": [labels | row for row in record["rows"]]})


run(main)
