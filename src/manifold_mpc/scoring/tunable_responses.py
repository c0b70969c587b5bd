"""A controller's response at both ends of each tunable range, for the report."""

import casadi as ca
import numpy as np

from manifold_mpc.features.view import View
from manifold_mpc.model.model import Model
from manifold_mpc.model.set_points import set_points
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.scoring.results import TunedResponse
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.laws import Explicit
from manifold_mpc.simulation.runs import SimulationConditions, Trajectory, simulate
from manifold_mpc.validation.metrics.verdict import Signal
from manifold_mpc.validation.runs import signals
from manifold_mpc.validation.runs.signals import RunPair

_CANDIDATES = 64  # initial states, beside those of the runs with noise
_TOLERATED_VIOLATION = 0.01  # of a constraint's size
_MAX_OUTPUTS, _MAX_INPUTS = 4, 3


def responses_at_range_ends(
    controller: Controller, model: Model, view: View, conditions: SimulationConditions
) -> dict[str, list[TunedResponse]]:
    """Simulates each tunable constant at both ends of its range, with the others at their defaults.

    Both runs are noise-free, as long as those of `conditions`, and from one initial state. Of those
    where the hard constraints hold, it is the one at which the constant matters most.
    """
    if not model.problem.tunable:
        return {}
    evaluator, steps = CostEvaluator(model), conditions.noise.shape[1]
    drawn = model.draw(np.random.default_rng(0), _CANDIDATES)
    starts = np.vstack([conditions.initial_states, drawn])
    responses: dict[str, list[TunedResponse]] = {}
    columns = model.n_x + np.array(model.tunable_columns)
    starts[:, columns] = list(model.problem.default_tuning.values())
    for column, (name, ends) in zip(columns, model.problem.tunable.items(), strict=True):
        points = np.vstack([starts, starts])
        points[:, column] = np.repeat(ends, len(starts))
        p = np.repeat(model.split(points)[1][:, None], steps, axis=1)
        quiet = SimulationConditions(points, p, np.zeros((len(points), steps, model.n_x)))
        runs = simulate(model, quiet, Explicit(controller, view))
        chosen = _most_telling(evaluator, quiet, runs)
        responses[name] = []
        for value, row in zip(ends, (chosen, chosen + len(starts)), strict=True):
            run = runs.take(slice(row, row + 1))
            pair = RunPair(evaluator, points[row], p[row], own=run, mpc=run)
            responses[name].append(
                TunedResponse(value=value, outputs=_outputs(pair, name), inputs=_inputs(pair))
            )
    return responses


def _most_telling(
    evaluator: CostEvaluator, conditions: SimulationConditions, runs: Trajectory
) -> int:
    """Chooses a run of the first half, which is at the lower end. The second half repeats it."""
    cost = evaluator(conditions.initial_states, conditions.references, runs)
    violations = (cost.peak_violations / evaluator.sizes)[:, evaluator.hard].max(axis=1, initial=0)
    violations = np.maximum(*np.split(violations, 2)).clip(min=_TOLERATED_VIOLATION)
    scaled = np.dstack(
        [runs.x[:, 1:] / evaluator.relevant_ranges, runs.u / (2 * evaluator.scaling.u_scale)]
    )
    difference = np.abs(np.subtract(*np.split(scaled, 2))).sum(axis=(1, 2))
    return int(np.lexsort((-np.nan_to_num(difference), violations))[0])


def _outputs(pair: RunPair, constant: str) -> list[Signal]:
    """Returns what the constant limits, then what follows a reference, and then the states."""
    model = pair.model
    limited = [
        signals.constrained_quantity(pair, index)
        for index, row in enumerate(model.rows)
        if ca.depends_on(row.excess, model.scope[constant])
    ]
    names = list(model.problem.states)[:_MAX_OUTPUTS]
    states = [_bounded(pair, name, model.problem.states[name].bounds) for name in names]
    merged: dict[str, Signal] = {}
    tracked = signals.tracked_outputs(pair)
    following = tracked[: len(set_points(model))]  # the others may differ between the two ends
    own = [signal for signal in tracked if signal.name in names]
    for signal in [*limited, *following, *states, *own]:
        known = merged.get(signal.name, signal).model_dump(exclude_none=True)
        merged[signal.name] = signal.model_copy(update=known)
    return list(merged.values())[:_MAX_OUTPUTS]


def _inputs(pair: RunPair) -> list[Signal]:
    """Returns the control inputs, beginning with those that have a tunable bound."""
    inputs = list(pair.model.problem.inputs.items())
    order = dict.fromkeys([*[i for _, i in pair.model.tuned_bounds], *range(len(inputs))])
    return [_bounded(pair, inputs[i][0], inputs[i][1].bounds) for i in list(order)[:_MAX_INPUTS]]


def _bounded(pair: RunPair, name: str, bounds: tuple[float | None, float | None]) -> Signal:
    sides = zip(("lower", "upper"), bounds, strict=True)
    levels = {side: pair.model.number(bound) for side, bound in sides if bound is not None}
    return pair.signal(name, pair.model.scope[name], **levels)
