"""Simulating a saved controller beside its MPC, from one initial state and without noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import TypeAdapter

from manifold_mpc.config.problem import Problem
from manifold_mpc.config.sampling import Parametrization, chosen
from manifold_mpc.errors import UserError, unknown
from manifold_mpc.features.view import View
from manifold_mpc.model.model import Model
from manifold_mpc.model.symbols import Symbols
from manifold_mpc.mpc.preparation import choose_scheme
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.feedback import as_float_array
from manifold_mpc.simulation import runs
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.laws import Explicit, Implicit
from manifold_mpc.symbolic.batch import batch

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Comparison:
    """The closed-loop trajectories of a controller and of its MPC.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each `law` and `step`, with the `time`, the states, the references, the control
        inputs and the stage `cost`.
    """

    table: pd.DataFrame
    _problem: Problem

    def plot(self) -> "Figure":
        """Plots each state, reference and input against time, and returns the figure."""
        from matplotlib import pyplot

        shown = self._problem.states | self._problem.references | self._problem.inputs
        columns = min(len(shown), 3)
        rows = -(-len(shown) // columns)
        figure, grid = pyplot.subplots(
            rows, columns, figsize=(3.4 * columns, 2.4 * rows), layout="constrained", squeeze=False
        )
        for axes, (name, entry) in zip(grid.flat, shown.items(), strict=False):
            style = "steps-post" if name not in self._problem.states else "default"
            for law, colour, width in (("mpc", "0.7", 2.8), ("controller", "C0", 1)):
                part = self.table[self.table.iloc[:, 0] == law]
                time, values = part.iloc[:, 2], part.iloc[:, 3:][name]
                axes.plot(time, values, color=colour, linewidth=width, drawstyle=style, label=law)
            limits = axes.get_ylim()
            for bound in (each for each in getattr(entry, "bounds", ()) if each is not None):
                axes.plot(time, self._level(bound), color="C3", linestyle="--", linewidth=1)
            axes.set(title=name, xlabel="time", ylim=limits)
        for axes in grid.flat[len(shown) :]:
            axes.remove()
        grid[0, 0].legend(frameon=False)
        return figure

    def _level(self, bound: float) -> np.ndarray:
        """Returns a bound at each step, since a tunable one may change."""
        symbols, rows = Symbols(self._problem), self.table[self.table.iloc[:, 0] == "mpc"]
        level = batch([symbols.tunable], symbols.number(bound))
        return level(rows.iloc[:, 3:][list(self._problem.tunable)].to_numpy())[:, 0]


def simulate(controller: Controller, start: Mapping[str, ArrayLike], steps: int = 80) -> Comparison:
    """Simulates a controller and its MPC in closed loop, with the true state and no noise.

    Parameters
    ----------
    controller : Controller
        A controller that was trained with a model.
    start : dict
        The initial value of every state, reference and parameter, by name. A reference or parameter
        may be a list with a value for each step, of which the last is held. Past inputs may be
        given too, and are otherwise as near zero as their bounds allow. So may tunable constants,
        which otherwise have their defaults.
    steps : int
        The length of the simulation.

    Returns
    -------
    Comparison
        The trajectories as a `table`, with a method `plot`.
    """
    problem = Problem.model_validate(controller.settings.get("problem"))
    if not problem.has_model:
        raise UserError("This controller was fitted to data without a model, so it has no MPC.")
    if not (isinstance(steps, int) and steps > 0):
        raise UserError(f"steps must be a whole number above zero, not {steps!r}.")
    model = Model(problem)
    (stored,) = controller.settings["parametrization"].values()
    parametrization = chosen(
        TypeAdapter(Parametrization).validate_python(stored), controller.variables
    )
    if not isinstance(parametrization, list):
        parametrization = parametrization.model_copy(update={"noise": {}})
    conditions = _conditions(model, start, steps)
    with MPC(model, choose_scheme(model)) as mpc:
        laws: dict[str, runs.Law] = {
            "controller": Explicit(controller, View(model, parametrization)),
            "mpc": runs.per_run([Implicit(mpc)]),
        }
        traces = {name: runs.simulate(model, conditions, law) for name, law in laws.items()}
    tables = []
    for name, trace in traces.items():
        costs = CostEvaluator(model)(conditions.initial_states, conditions.references, trace)
        cost = costs.stages[0]
        values = np.hstack([trace.x[0, :-1], conditions.references[0], trace.u[0]])
        table = pd.DataFrame(values, columns=[*problem.all_states, *problem.given, *problem.inputs])
        when = {"law": name, "step": np.arange(steps), "time": np.arange(steps) * (problem.dt or 1)}
        own = table[[*problem.states, *problem.signals, *problem.inputs]]
        tables.append(pd.concat([pd.DataFrame(when), own, pd.Series(cost, name="cost")], axis=1))
    return Comparison(pd.concat(tables, ignore_index=True), problem)


def _conditions(
    model: Model, start: Mapping[str, ArrayLike], steps: int
) -> runs.SimulationConditions:
    problem, past = model.problem, model.problem.past_inputs
    values = {name: np.atleast_1d(as_float_array(value, name)) for name, value in start.items()}
    for name, value in values.items():
        if name not in (valid := [*problem.states, *problem.signals, *past]):
            raise UserError(unknown("variable", name, valid))
        several = name in problem.signals and value.ndim == 1 and value.size
        if not (np.isfinite(value).all() and (several or value.shape == (1,))):
            raise UserError(f"{name} must be a finite number; got {value}.")
    for name, (low, high) in problem.tunable.items():
        if not all(low <= value <= high for value in values.get(name, ())):
            raise UserError(f"{name} is outside its range, [{low:g}, {high:g}].")
    needed = [*problem.states, *problem.references, *problem.parameters]
    if missing := [name for name in needed if name not in values]:
        raise UserError(f"Add a value for {', '.join(missing)}.")
    idle = dict(zip(problem.inputs, model.idle_input, strict=True))
    known = {name: idle[name.rpartition("_previous")[0]] for name in past}
    known |= {name: value[0] for name, value in values.items()}
    return runs.tracking_conditions(model, known, values, np.zeros((steps, model.n_x)))
