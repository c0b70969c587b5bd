"""Gathering and ranking one system's controllers."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from manifold_mpc.config.evaluation import Scenario
from manifold_mpc.config.problem import Problem
from manifold_mpc.files import Record
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.model import Model
from manifold_mpc.scoring.results import Effort, Entry, ObserverEntry, Summary
from manifold_mpc.scoring.scores import ClosedLoopScorer
from manifold_mpc.simulation.runs import ScoringBaseline, simulate
from manifold_mpc.validation.metrics.verdict import ORDER, Run


def rank(controllers: Sequence[Entry]) -> list[Entry]:
    """Orders controllers by verdict, then by the noisy runs, then by the first input's error.

    Those runs are not the verdict's, which so take no part in the choice among equals. The aim is
    to match the MPC, so a ratio below one earns nothing. A violation beyond the MPC's own is added
    to the ratio, as a share of the constraint's usual spread.
    """

    def key(entry: Entry) -> tuple[float, ...]:
        verdict, loop = ORDER.index(entry.verdict.verdict), entry.noisy
        if loop is None or not loop.starts:
            return verdict, entry.unexplained
        penalized = max(loop.cost_ratio, 1.0) + loop.relative_violation
        return verdict, loop.diverged, penalized, entry.unexplained

    return sorted((entry for entry in controllers if entry.failure is None), key=key)


def summarize(
    problem: Problem, entries: Sequence[Entry], observers: list[ObserverEntry]
) -> Summary:
    """Ranks the controllers, and recommends one.

    Among those with the best verdict, one with state feedback is preferred to one with a history.
    """
    ranked = rank(entries)
    places = {entry.title: place for place, entry in enumerate(ranked, 1)}
    best = min(
        ranked, key=lambda e: (ORDER.index(e.verdict.verdict), bool(e.history)), default=None
    )
    return Summary(
        controllers=[each.model_copy(update={"rank": places.get(each.title)}) for each in entries],
        observers=observers,
        recommended=next((i for i, entry in enumerate(entries) if entry is best), None),
        states=list(problem.all_states),
        point=problem.point,
        inputs=list(problem.inputs),
        dt=problem.dt,
    )


def effort(model: Model, baseline: ScoringBaseline, note: str | None) -> Effort:
    """Summarizes the MPC's solves, and what it would cost to apply no control at all."""
    scorer = ClosedLoopScorer(model, baseline)
    idle = np.tile(scorer.evaluator.scaling.u_centre, (len(scorer.valid), 1))
    score = scorer.score(simulate(model, baseline.conditions, lambda _: idle))
    return Effort(**baseline.statistics, note=note, idle_cost_ratio=score.cost_ratio)


def gather_scenarios(
    model: Model, scenarios: Mapping[str, Scenario], baselines: Mapping[str, Path], summary: Summary
) -> dict[str, Record]:
    """Collects each scenario's runs of the MPC, the recommended controller and any it names."""
    gathered = {}
    for name, scenario in scenarios.items():
        key, baseline = f"scenario-{name}", ScoringBaseline.load(baselines[f"scenario-{name}"])
        wanted = [
            next((entry for entry in summary.fitted if entry.controller == controller), None)
            for controller in scenario.controllers
        ]
        shown = {
            "implicit MPC": Run(
                x=baseline.trajectory.x[0].tolist(), u=baseline.trajectory.u[0].tolist()
            )
        } | {entry.title: entry.scenarios[key] for entry in [*wanted, summary.best] if entry}
        p, names = (
            baseline.conditions.references[0],
            list(dict.fromkeys([*scenario.track.values(), *model.problem.states])),
        )
        points = np.hstack([baseline.trajectory.x[0, :-1], p])
        observe = model.observer(names)
        gathered[name] = {
            "outputs": names,
            "references": {
                out: points[:, model.problem.point.index(r)] for r, out in scenario.track.items()
            },
            "traces": [
                {
                    "label": label,
                    "y": rowwise(observe, np.array(trajectory.x)[:-1], p),
                    "u": trajectory.u,
                }
                for label, trajectory in shown.items()
            ],
        }
    return gathered
