"""Runs one study with a system's recommended controller."""

from importlib import import_module

from manifold_mpc.config.evaluation import Studies
from manifold_mpc.config.problem import Problem
from manifold_mpc.files import read_json, write_json
from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.pipeline.job import Job, run
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.storage import load_as
from manifold_mpc.studies.context import Context, join_shards


def main(job: Job) -> None:
    summary = read_json(job.path("summary"))
    index = summary["recommended"]
    if index is None or (best := summary["controllers"][index])["history"]:
        note = f"The study {job['study']} is skipped: it needs a controller that sees the state."
        return write_json(job.path("study"), {"rows": [], "note": note})
    controller = load_as(Controller, job.paths("controllers")[index])
    with open_mpc(Problem(**job["problem"]), *job.paths("mpc")) as mpc:
        context = Context(
            controller, mpc, join_shards(job.named("runs")), Studies(**job["settings"]), job["seed"]
        )
        record = import_module(f"manifold_mpc.studies.{job['study']}").study(context)
    labels = {key: best[key] for key in ("parametrization", "controller")}
    write_json(job.path("study"), record | {"rows": [labels | row for row in record["rows"]]})


run(main)
