"""Whether a saved controller can run on a plant at all."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from manifold_mpc.commissioning.settings import saved_system
from manifold_mpc.config.sampling import Seen, chosen
from manifold_mpc.config.system import System
from manifold_mpc.errors import UserError
from manifold_mpc.features.view import View
from manifold_mpc.model.model import Model
from manifold_mpc.model.sensors import sensors_of
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.interface import Interface

_ROUNDING = 1e-9


def matching_view(controller: Controller, system: System, model: Model, view: Seen) -> View:
    """Returns the map from the plant to x*, or raises UserError if the two do not match."""
    seen = View(model, chosen(view, controller.variables))
    if found := list(_contradictions(controller, system, model, seen)):
        raise UserError("\n  ".join(["the plant contradicts the controller.", *found]))
    return seen


def _contradictions(
    controller: Controller, system: System, model: Model, view: View
) -> Iterator[str]:
    own, estimator = controller.parts.interface, controller.parts.estimator
    plant, saved = view.interface(own.horizon, own.region), saved_system(controller)
    if controller.dt and not math.isclose(controller.dt, system.dt or 0, rel_tol=_ROUNDING):
        yield f"The controller's sample time is {controller.dt:g}, but `dt` is {system.dt}."
    appended, states = own.variables[own.n_observed :], list(saved.get("states", ()))
    names = {
        "inputs": (own.inputs, plant.inputs),
        "variables": (own.variables, plant.variables),
        "states": (
            [name for name in states if name in system.states],
            [name for name in system.states if name in states],
        ),
        "references": (list(saved.get("references", system.references)), list(system.references)),
        "sensors": (
            estimator.sensors if estimator else [],
            list(sensors_of(model, system)) if system.estimates else [],
        ),
        "estimated parameters": (
            sorted(appended[i] for i in (estimator.unknown if estimator else ())),
            sorted(system.estimate),
        ),
        "tunable constants": (own.tunable, plant.tunable),
    }
    differing = {what: pair for what, pair in names.items() if pair[0] != pair[1]}
    for what, (ours, theirs) in differing.items():
        yield f"The controller's {what} are {_listed(ours)}, and the config's {_listed(theirs)}."
    if not differing:
        yield from _beyond_limits(controller, plant, system)


def _listed(names: Sequence[str]) -> str:
    return f"[{', '.join(names)}]"


def _beyond_limits(controller: Controller, plant: Interface, system: System) -> Iterator[str]:
    """A simulation applies any input that it is given, so it would not show these faults."""
    own = controller.parts.interface
    x = np.random.default_rng(0).uniform(own.region[0], own.region[1], (200, len(own.variables)))
    for name, ends in system.tunable.items():
        (least, most), column = controller.tunable[name], own.variables.index(name)
        x[:, column] = np.clip(x[:, column], ends[0], ends[1])
        if ends[0] < least or ends[1] > most:
            yield f"The controller can tune {name} only within [{least:g}, {most:g}]."
    (low, high), (lowest, highest) = own.input_bounds(x), plant.input_bounds(x)
    beyond = np.atleast_2d(_exceeds(lowest, low) | _exceeds(high, highest))
    for i, name in enumerate(own.inputs):
        if beyond[:, i].any():
            yield (
                f"The controller gives {name} within [{own.low[i]:g}, {own.high[i]:g}], which is "
                "beyond its `bounds`. To test an actuator that saturates, put min() or max() into "
                "the model."
            )
        given, allowed = own.values[i] if own.values else None, system.inputs[name].values
        if allowed and not (given and set(given) <= set(allowed)):
            yield f"The controller gives {name} other values than its `values`."
        if _exceeds(own.max_step[i], plant.max_step[i]):
            yield f"The controller changes {name} by more than its `max_step`."
    for i, name in enumerate(own.variables):
        ours, theirs = (0 if each.turns is None else each.turns[1, i] for each in (own, plant))
        if not math.isclose(ours, theirs, rel_tol=_ROUNDING):
            yield f"The controller was trained with another `period` of {name}."


def _exceeds(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first > second) & ~np.isclose(first, second, rtol=_ROUNDING, atol=0)
