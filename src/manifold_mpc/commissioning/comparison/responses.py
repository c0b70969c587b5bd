"""The responses of two saved controllers from the same initial states, without noise."""

from dataclasses import dataclass, replace

import numpy as np
from pydantic import TypeAdapter

from manifold_mpc.commissioning.comparison.sides import Saved
from manifold_mpc.commissioning.contradictions import matching_view
from manifold_mpc.commissioning.page import Plot
from manifold_mpc.commissioning.plant import config_for
from manifold_mpc.commissioning.settings import (
    estimator_ranges,
    saved_parametrization,
    saved_system,
    system_name,
)
from manifold_mpc.config.reading.document import Document
from manifold_mpc.config.sampling import Parametrization
from manifold_mpc.config.system import System
from manifold_mpc.errors import UserError
from manifold_mpc.model.model import Model
from manifold_mpc.report.figures.style import PALETTE, literal, one_legend, panels
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.feedback_laws import explicit
from manifold_mpc.simulation.robust import RobustBatch, RobustSimulator, RunConditions

_RUNS = 3
_CANDIDATES = 2000  # initial states, from which those that suit both controllers are taken
_MOST_STEPS = 2000
_MOST_PANELS = 4  # of states, and of inputs
_SETTLED = 0.01  # the distance from the final value, as a share of a state's movement
_STYLES = ({"color": "0.7", "linewidth": 3}, {"color": PALETTE[0], "linewidth": 1.2})


@dataclass(frozen=True)
class Response:
    """One controller's runs."""

    system: System
    signals: dict[str, np.ndarray]
    """(runs, steps) for each state, control input, reference and parameter."""
    costs: np.ndarray

    @property
    def time(self) -> np.ndarray:
        return np.arange(next(iter(self.signals.values())).shape[1]) * (self.system.dt or 1)


def responses(first: Saved, second: Saved) -> tuple[list[Response], list[str]]:
    """Simulates each controller on its own model, or on the other's if its file has none.

    Returns the responses, which are left out if they cannot be had, and notes.
    """
    systems, notes = [_own_system(each) for each in (first, second)], []
    found = [each for each in systems if isinstance(each, System)]
    if not found:
        return [], [f"There are no responses, since {systems[0]}"]
    if len(found) == 1:
        notes.append(
            f"Both run on the model of {'AB'[systems.index(found[0])]}, the only usable one."
        )
        found = found * 2
    models = [Model(system) for system in found]
    if not found[0].states.keys() & found[1].states.keys():
        return [], ["There are no responses, since the plants have no state in common."]
    pairs = list(zip((first, second), found, strict=True))
    durations = [_steps(saved, system) * (system.dt or 1) for saved, system in pairs]
    try:
        return [
            _simulate(saved, system, model, points, duration=max(durations))
            for (saved, system), model, points in zip(pairs, models, _starts(models), strict=True)
        ], notes
    except UserError as error:
        return [], [f"There are no responses, since {error}"]


def _own_system(saved: Saved) -> System | str:
    """Returns a controller's system without its uncertainty, or else what the file lacks."""
    name = system_name(saved.controller)
    change = {"uncertain": None} if "uncertain" in saved_system(saved.controller) else {}
    nominal = Document("", {"systems": {name: change}})
    try:
        return config_for(saved.controller, saved.file, [nominal]).systems[name]
    except UserError as error:
        return str(error).partition(" Give ")[0].partition("\n")[0]


def _steps(saved: Saved, system: System) -> int:
    validated = saved.controller.settings.get("verdict", {}).get("steps")
    return int(system.duration or validated or system.closed_loop.steps)


def _starts(models: list[Model]) -> list[np.ndarray]:
    """Draws initial states for A, and gives B the same values wherever it has the same names."""
    names = [model.problem.point for model in models]
    own, other = (model.draw(np.random.default_rng(0), _CANDIDATES) for model in models)
    shared = [name for name in names[1] if name in names[0]]
    places = [[each.index(name) for name in shared] for each in names]
    other[:, places[1]] = own[:, places[0]]
    low, high = models[1].box
    outside = (np.maximum(low - other, other - high) / np.where(high > low, high - low, 1)).clip(0)
    chosen = np.argsort(outside.max(axis=1), kind="stable")[:_RUNS]
    starts = [own[chosen], other[chosen]]
    for model, points in zip(models, starts, strict=True):
        for name, value in model.problem.default_tuning.items():
            points[:, model.problem.point.index(name)] = value
    return starts


def _simulate(
    saved: Saved, system: System, model: Model, points: np.ndarray, *, duration: float
) -> Response:
    controller, parts = saved.controller, saved.controller.parts
    (own,) = saved_parametrization(controller).values()
    view = matching_view(
        controller, system, model, TypeAdapter(Parametrization).validate_python(own)
    )
    steps = min(round(duration / (system.dt or 1)), system.duration or _MOST_STEPS, _MOST_STEPS)
    simulator = RobustSimulator(
        model,
        system.output_feedback.model_copy(update={"set_point_changes": 0}),
        system.true_plant(),
        noise=np.zeros(model.n_x),
        initial_states=points,
        hold=steps,
        seed=0,
    )
    feedback = explicit(controller, view, parts.interface, parts.estimator)
    feedback = replace(feedback, estimator_ranges=estimator_ranges(controller))
    conditions = RunConditions(np.arange(len(points)), np.empty((len(points), 0)))
    run = RobustBatch(simulator, conditions, feedback).noise_free(steps)
    costs = CostEvaluator(model)(points, run.references, run.trajectory).cost
    table = np.concatenate([run.trajectory.x[:, :-1], run.references, run.trajectory.u], axis=2)
    names = [*system.all_states, *system.given, *system.inputs]
    return Response(system, dict(zip(names, np.moveaxis(table, 2, 0), strict=True)), costs)


def response_plot(both: list[Response], title: str) -> Plot:
    """Draws a column for each initial state, and a row for each of the signals that differ most."""
    first = both[0]
    states, inputs = (
        _most_different(both, [name for name in listed if name in both[1].signals])
        for listed in (first.system.states, first.system.inputs)
    )
    figure, grid = panels(len(states + inputs), _RUNS, width=2.9, height=1.45, sharex=True)
    for row, name in zip(grid, states + inputs, strict=True):
        row[0].set_ylabel(literal(name, 16))
        for run, axes in enumerate(row):
            for label, response, style in zip("AB", both, _STYLES, strict=True):
                drawstyle = "steps-post" if name in inputs else "default"
                values = response.signals[name][run]
                axes.plot(response.time, values, label=label, drawstyle=drawstyle, **style)
    for run, (top, bottom) in enumerate(zip(grid[0], grid[-1], strict=True)):
        set_points = [f"{n} = {first.signals[n][run, 0]:.4g}" for n in first.system.references]
        top.set_title(literal(", ".join([f"run {run + 1}", *set_points]), 36))
        bottom.set_xlabel("time" if first.system.dt else "step")
    grid[0, 0].set_xlim(0, max(_transient(each) for each in both))
    one_legend(figure)
    caption = (
        f"{title}: the responses from the same initial states, with any estimator and no noise."
    )
    return Plot(figure, caption)


def _most_different(both: list[Response], names: list[str]) -> list[str]:
    def difference(name: str) -> float:
        first, second = (np.nan_to_num(each.signals[name]) for each in both)
        resampled = [np.interp(both[0].time, both[1].time, run) for run in second]
        return float(abs(first - resampled).max() / (np.ptp(first) or 1))

    shown = sorted(names, key=difference, reverse=True)[:_MOST_PANELS]
    return [name for name in names if name in shown]


def _transient(response: Response) -> float:
    """Returns a time by which the states have settled, with some room."""
    x = np.nan_to_num([response.signals[name] for name in response.system.states])
    moving = abs(x - x[..., -1:]) > _SETTLED * np.ptp(x, axis=2, keepdims=True)
    last = np.flatnonzero(moving.any(axis=(0, 1))).max(initial=0)
    return float(response.time[min(3 * last // 2 + 5, len(response.time) - 1)] or 1)
