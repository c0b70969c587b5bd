"""Gathering and ranking one system's controllers."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from manifold_mpc.config.evaluation import Scenario
from manifold_mpc.config.problem import Problem
from manifold_mpc.files import Record
from manifold_mpc.judging.results import Entry, ObserverEntry, Run, Summary
from manifold_mpc.mpc.model import Model, rowwise
from manifold_mpc.simulation.runs import Baseline


def rank(controllers: Sequence[Entry]) -> list[Entry]:
    """Best first: by closed-loop cost where there is a model, and else by first-move error.

    Breaking a constraint can buy a lower cost, so a violation beyond the MPC's own is added to the
    ratio, as a share of the constraint's usual spread.
    """

    def key(entry: Entry) -> tuple[float, ...]:
        if (loop := entry.noisy) is None:
            return (entry.unexplained,)
        return loop.diverged, loop.cost_ratio + loop.relative_violation, entry.unexplained

    return sorted((entry for entry in controllers if entry.failure is None), key=key)


def summarize(
    problem: Problem, entries: Sequence[Entry], observers: list[ObserverEntry]
) -> Summary:
    """The recommended controller sees the state, unless there are only histories."""
    ranked = rank(entries)
    places = {entry.title: place for place, entry in enumerate(ranked, 1)}
    best = min(ranked, key=lambda entry: entry.history is not None, default=None)
    return Summary(
        controllers=[each.model_copy(update={"rank": places.get(each.title)}) for each in entries],
        observers=observers,
        recommended=next((i for i, entry in enumerate(entries) if entry is best), None),
        states=list(problem.states),
        point=problem.point,
        inputs=list(problem.inputs),
        dt=problem.dt,
    )


def gather_scenarios(
    model: Model, scenarios: Mapping[str, Scenario], baselines: Mapping[str, Path], summary: Summary
) -> dict[str, Record]:
    """The MPC's trace, the recommended controller's, and those that each scenario asks for."""
    gathered = {}
    for name, scenario in scenarios.items():
        key, baseline = f"scenario-{name}", Baseline.load(baselines[f"scenario-{name}"])
        wanted = [
            next((entry for entry in summary.fitted if entry.controller == controller), None)
            for controller in scenario.controllers
        ]
        shown = {
            "implicit MPC": Run(x=baseline.trace.x[0].tolist(), u=baseline.trace.u[0].tolist())
        } | {entry.title: entry.scenarios[key] for entry in [*wanted, summary.best] if entry}
        p, names = (
            baseline.runs.references[0],
            list(dict.fromkeys([*scenario.track.values(), *model.problem.states])),
        )
        observe = model.observer(names)
        gathered[name] = {
            "outputs": names,
            "references": {
                out: p[:, list(model.problem.given).index(r)] for r, out in scenario.track.items()
            },
            "traces": [
                {
                    "label": label,
                    "y": rowwise(observe, np.array(trace.x)[:-1], p),
                    "u": trace.u,
                }
                for label, trace in shown.items()
            ],
        }
    return gathered
