"""An MPC with which any back-offs can be tried in the output-feedback loop."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from manifold_mpc.config.variables import Reference
from manifold_mpc.features.view import View
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.back_off import with_back_offs
from manifold_mpc.mpc.ocp.transcription import BACK_OFF_PENALTY
from manifold_mpc.mpc.preparation import temporary_mpc
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.simulation.feedback_laws import BatchLaw, FeedbackLaw, implicit
from manifold_mpc.validation.runs.test_set import solve_each

_NEGLIGIBLE = 1e-6  # of a constraint's typical range, so that a back-off changes no scaling


@dataclass(frozen=True)
class RelaxedMPC:
    """Has exact penalties in place of hard inequalities, and takes the back-offs as parameters.

    It gives the usual inputs where the tightened constraints can hold, and does its best elsewhere.
    """

    mpc: MPC
    original: Model

    def solve_each(self, points: np.ndarray, back_offs: np.ndarray) -> list[Solution]:
        """Solves at points of the original problem."""
        given, wanted = self.original.problem.point, self.mpc.model.problem.point
        return solve_each(self.mpc, _completed(points, given, back_offs, wanted))

    def in_place_of(self, feedback: FeedbackLaw, back_offs: np.ndarray) -> FeedbackLaw:
        """Returns the original MPC's loop, with this MPC in it."""
        view = View(self.mpc.model, list(self.original.problem.states))
        own, given = implicit(self.mpc, view, None), feedback.view.variables

        def begin(count: int) -> BatchLaw:
            law = own.begin(count)
            return lambda x, runs: law(_completed(x, given, back_offs, view.variables), runs)

        return replace(feedback, begin=begin)


@contextmanager
def relaxed(mpc: MPC, solves: int) -> Iterator[RelaxedMPC]:
    """Gives the relaxed form of an MPC, for about so many solves."""
    with temporary_mpc(_relaxed_model(mpc), mpc.scheme, solves) as own:
        yield RelaxedMPC(own, mpc.model)


def _relaxed_model(mpc: MPC) -> Model:
    """It does without multistart, unless the config asks for that."""
    rows, scaling, names = mpc.model.rows, mpc.scaling, _names(len(mpc.model.rows))
    kept = {row.key for row in rows if row.soft or row.equality}
    penalties = {
        row.key: float(BACK_OFF_PENALTY * scaling.cost / size)
        for row, size in zip(rows, scaling.rows, strict=True)
        if row.key not in kept
    }
    problem = with_back_offs(mpc.model, np.zeros(len(rows))).with_option("soft", penalties)
    added = {
        name: Reference.model_construct(sample=(0.0, _NEGLIGIBLE * size))
        for name, size in zip(names, scaling.rows.tolist(), strict=True)
    }
    update = {
        "parameters": problem.parameters | added,
        "solver": problem.solver.model_copy(update={"starts": problem.solver.starts or 1}),
        "starts": None,
    }
    if problem.linear and problem.linear.E:
        wider = [[*row, *[0.0] * len(added)] for row in problem.linear.E]
        update["linear"] = problem.linear.model_copy(update={"E": wider})
    model = Model(problem.model_copy(update=update))
    model.rows = [
        replace(
            row,
            excess=row.excess + model.scope[name],
            timed=None if row.timed is None else row.timed + model.scope[name],
        )
        for row, name in zip(model.rows, names, strict=True)
    ]
    return model


def _names(count: int) -> list[str]:
    """The parameters that hold the back-offs. No variable of a config can have such a name."""
    return [f"back-off {i}" for i in range(count)]


def _completed(
    values: np.ndarray, given: list[str], back_offs: np.ndarray, wanted: list[str]
) -> np.ndarray:
    """Adds the back-offs to rows of the `given` variables, and puts them in the `wanted` order."""
    places = {name: i for i, name in enumerate([*given, *_names(len(back_offs))])}
    table = np.hstack([values, np.tile(back_offs, (len(values), 1))])
    return table[:, [places[name] for name in wanted]]
