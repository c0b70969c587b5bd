"""Gathers and ranks a system's controllers and observers."""

from manifold_mpc.config.evaluation import Scenario
from manifold_mpc.config.problem import Problem
from manifold_mpc.files import read_json, write_json
from manifold_mpc.judging.summary import gather_controllers, gather_scenarios
from manifold_mpc.mpc.model import Model
from manifold_mpc.pipeline.job import Job, run
from manifold_mpc.simulation.runs import Baseline


def main(job: Job) -> None:
    problem, runs = Problem(**job["problem"]), job.named("runs")
    summary = gather_controllers(job["controllers"], job.paths("scores"), job.paths("loops"))
    observers = zip(job["observers"], job.paths("observers"), strict=True)
    summary["observers"] = [label | read_json(path) for label, path in observers]
    summary |= {
        "states": list(problem.states),
        "point": problem.point,
        "inputs": list(problem.inputs),
        "dt": problem.dt,
    }
    if runs:
        scenarios = {name: Scenario(**settings) for name, settings in job["scenarios"]}
        summary["scenarios"] = gather_scenarios(Model(problem), scenarios, runs, summary)
        summary["mpc"] = Baseline.load(runs["noisy"]).statistics | read_json(job.path("scheme"))
    write_json(job.path("summary"), summary)


run(main)
