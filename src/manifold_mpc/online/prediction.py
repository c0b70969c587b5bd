"""Pairing a controller with an MPC, whose variables need not be in the controller's order.

A `point` holds the values of `problem.point`, which is the solver's order.
"""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from manifold_mpc.features.view import View
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.feedback import as_float_array

Values = ArrayLike | Mapping[str, float]


def view_of(controller: Controller, mpc: MPC) -> View:
    """Returns the map from the MPC's state to the controller's x*, or raises ValueError.

    Parameters
    ----------
    controller : Controller
        A state feedback whose variables are states or definitions of the MPC's system.
    mpc : MPC
        The MPC of that system.
    """
    problem = mpc.model.problem
    count = len(controller.variables) - len(problem.appended)
    own, appended = controller.variables[:count], controller.variables[count:]
    foreign = [name for name in own if name not in mpc.model.scope or name in problem.appended]
    if controller.inputs != list(problem.inputs):
        reason = f"The system's inputs are {', '.join(problem.inputs)}."
    elif "history_length" in own:
        reason = "Its x* holds a history, which the present state does not determine."
    elif count < 1 or appended != problem.appended:
        reason = f"In this system, x* ends in {', '.join(problem.appended)}."
    elif foreign:
        reason = f"The system has no state or definition {', '.join(foreign)}."
    else:
        return View(mpc.model, own)
    raise ValueError(f"{controller!r} is not a state feedback for this system. {reason}")


class Predictor:
    """Predicts policies of the MPC's length. A shorter policy is extended by its last input.

    Parameters
    ----------
    controller : Controller
        The controller that predicts.
    mpc : MPC
        The MPC that fixes the horizon and the order of the variables.
    """

    def __init__(self, controller: Controller, mpc: MPC) -> None:
        self._controller, self._view = controller, view_of(controller, mpc)
        problem = mpc.model.problem
        self._names = problem.point
        self._steps = np.minimum(np.arange(mpc.model.horizon), controller.horizon - 1)
        self._full_state = [*problem.states, *problem.appended]
        has_all_states = set(problem.states) <= set(controller.variables)
        self._expected = controller.variables if has_all_states else self._full_state

    def point(self, values: Values) -> np.ndarray:
        """Checks the values that a caller passed, and returns them in the solver's order.

        Parameters
        ----------
        values : array_like or dict
            A mapping by name, or the controller's x*. If x* lacks a state, it is all the states,
            followed by the references, parameters and previous inputs as x* has them.
        """
        if isinstance(values, pd.Series) and set(self._names) <= set(values.index):
            values = values.to_dict()
        named = (
            values if isinstance(values, Mapping) else self._named(as_float_array(values, "point"))
        )
        if missing := [name for name in self._names if name not in named]:
            raise ValueError(f"point has no value for {', '.join(missing)}.")
        point = as_float_array([named[name] for name in self._names], "point")
        if point.ndim != 1 or not np.isfinite(point).all():
            raise self._refusal(values)
        return point

    def _named(self, values: np.ndarray) -> dict[str, float]:
        fitting = [n for n in (self._expected, self._full_state) if values.shape == (len(n),)]
        if not fitting:
            raise self._refusal(values)
        if fitting[0] != fitting[-1]:
            warnings.warn(
                "The controller has the states in another order than the system. The values are "
                f"read as its x*: {', '.join(fitting[0])}. Pass a dict to name each value.",
                stacklevel=4,
            )
        return dict(zip(fitting[0], values, strict=True))

    def _refusal(self, values: Values) -> ValueError:
        names = ", ".join(self._expected)
        return ValueError(f"point must hold finite values of {names}; got {values!r}.")

    def x(self, point: np.ndarray) -> np.ndarray:
        """Returns the controller's x* at a point.

        Parameters
        ----------
        point : ndarray
            The variables in the solver's order.
        """
        return self._view.complete(self._view.measure(point[None]), point[None])[0]

    def __call__(self, point: np.ndarray) -> np.ndarray:
        """Returns the predicted input sequence, with the shape (N, n_u).

        Parameters
        ----------
        point : ndarray
            The variables in the solver's order.
        """
        return self._controller.policy(self.x(point))[self._steps]
