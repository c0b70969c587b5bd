"""Gathering and ranking one system's controllers."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from manifold_mpc.config.evaluation import Scenario
from manifold_mpc.files import Record, read_json
from manifold_mpc.mpc.model import Model, rowwise
from manifold_mpc.simulation.runs import Baseline


def rank(controllers: list[Record]) -> list[Record]:
    """Best first: by closed-loop cost where there is a model, and else by first-move error.

    Breaking a constraint can buy a lower cost, so a violation beyond the MPC's own is added to the
    ratio, as a share of the constraint's usual spread.
    """

    def key(entry: Record) -> tuple[float, ...]:
        if "failure" in entry:
            return (np.inf,) * 3
        loop = entry.get("noisy", {"diverged": 0, "cost_ratio": 0, "relative_violation": 0})
        return (
            loop["diverged"],
            loop["cost_ratio"] + loop["relative_violation"],
            entry["unexplained"],
        )

    return sorted(controllers, key=key)


def _first_move(errors: list[Record]) -> Record:
    """On `unseen`, or on the best substitute that a data file has."""
    split = next(
        name for name in ("unseen", "test", "train") if any(e["split"] == name for e in errors)
    )
    first = [row for row in errors if row["split"] == split and row["step"] == 0]
    return {
        "scored_on": split,
        "first_move_mse": np.mean([row["mse"] for row in first]),
        "unexplained": np.mean([row["mse"] / (row["variance"] or 1.0) for row in first]),
    }


def gather_controllers(
    labels: Sequence[Record], scores: Sequence[Path], loops: Sequence[Path]
) -> Record:
    """The recommended controller sees the state, unless there are only histories."""
    entries = [label | read_json(path) for label, path in zip(labels, scores, strict=True)]
    for entry, path in zip(entries, loops, strict=False):
        entry |= read_json(path)
    for entry in entries:
        entry |= _first_move(entry["errors"]) if "errors" in entry else {}
    fitted = [entry for entry in rank(entries) if "failure" not in entry]
    for place, entry in enumerate(fitted, 1):
        entry["rank"] = place
    best = next((entry for entry in fitted if not entry["history"]), fitted[0] if fitted else None)
    return {"controllers": entries, "recommended": best and entries.index(best)}


def gather_scenarios(
    model: Model, scenarios: Mapping[str, Scenario], baselines: Mapping[str, Path], summary: Record
) -> Record:
    """The MPC's trace, the recommended controller's, and those that each scenario asks for."""
    entries, gathered = summary["controllers"], {}
    for name, scenario in scenarios.items():
        key, baseline = f"scenario-{name}", Baseline.load(baselines[f"scenario-{name}"])
        traces = {index: entry.pop(key) for index, entry in enumerate(entries) if key in entry}
        wanted = [
            next((i for i in traces if entries[i]["controller"] == controller), None)
            for controller in scenario.controllers
        ]
        shown = {"implicit MPC": {"x": baseline.trace.x[0], "u": baseline.trace.u[0]}} | {
            f"{entries[i]['controller']} ({entries[i]['parametrization']})": traces[i]
            for i in [*wanted, summary["recommended"]]
            if i in traces
        }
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
                    "y": rowwise(observe, np.array(trace["x"])[:-1], p),
                    "u": trace["u"],
                }
                for label, trace in shown.items()
            ],
        }
    return gathered
