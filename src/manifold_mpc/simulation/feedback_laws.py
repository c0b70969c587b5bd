"""A controller or the implicit MPC, behind the system's estimator if it has one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from manifold_mpc.features.view import View
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.estimator import Estimator
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.simulation.laws import Implicit
from manifold_mpc.simulation.mpc_rollouts import PATIENCE
from manifold_mpc.simulation.runs import Law, rounded_to_float32

# x* of some runs, and which runs those are -> their moves
Moves = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class FeedbackLaw:
    view: View
    interface: Interface
    estimator: Estimator | None
    begin: Callable[[int], Moves]
    """For so many runs."""


def explicit(
    law: Law, view: View, interface: Interface, estimator: Estimator | None
) -> FeedbackLaw:
    return FeedbackLaw(
        view, interface, estimator, lambda _: lambda x, _: law(rounded_to_float32(x))
    )


def implicit(mpc: MPC, view: View, estimator: Estimator | None) -> FeedbackLaw:
    """`view` is of the states. The moves are NaN once the MPC has lost the plant."""
    order = [view.variables.index(name) for name in mpc.model.problem.point]

    def move(law: Implicit, point: np.ndarray) -> np.ndarray:
        u = law(point)
        del law.solves[:-PATIENCE]
        return u if any(each.solved for each in law.solves) else u * np.nan

    def begin(count: int) -> Moves:
        laws = [Implicit(mpc) for _ in range(count)]
        return lambda x, runs: np.array([move(laws[k], x[i, order]) for i, k in enumerate(runs)])

    region = mpc.model.box[:, np.argsort(order)]
    return FeedbackLaw(view, view.interface(mpc.model.horizon, region), estimator, begin)
