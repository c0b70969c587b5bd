"""Gathers and ranks a system's controllers and observers."""

from itertools import zip_longest

from manifold_mpc.files import read_json
from manifold_mpc.model.model import Model
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files, run
from manifold_mpc.scoring.results import Entry, ObserverEntry
from manifold_mpc.scoring.summary import effort, gather_scenarios, summarize
from manifold_mpc.simulation.runs import ScoringBaseline


def main(job: jobs.Summarize, files: Files) -> None:
    found = zip_longest(job.controllers, files.paths("scores"), files.paths("loops"))
    entries = [
        Entry(**dict(label), **read_json(scores), **read_json(loops) if loops else {})
        for label, scores, loops in found
    ]
    observers = [
        ObserverEntry(**dict(label), **read_json(scores))
        for label, scores in zip(job.observers, files.paths("observers"), strict=True)
    ]
    summary = summarize(job.problem, entries, observers)
    if runs := files.named("runs"):
        model = Model(job.problem)
        note = read_json(files.path("scheme"))["note"]
        more = {
            "scenarios": gather_scenarios(model, dict(job.scenarios), runs, summary),
            "mpc": effort(model, ScoringBaseline.load(runs["noisy"]), note),
        }
        summary = summary.model_copy(update=more)
    summary.save(files.path("summary"))


run(main)
