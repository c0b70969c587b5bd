"""The interface that every solver of the optimal control problem has."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from manifold_mpc.mpc.ocp.formulations import Formulations
from manifold_mpc.mpc.ocp.solution import Guess, Outcome


class Solver(ABC):
    """Solves the scaled nonlinear program once, from one initial guess.

    A subclass sets `name` and `label`, and implements `suits` and `solve`. Multistart, the time
    limit and the fallback to IPOPT are the job of `MPC`, which reads the attributes below.
    """

    name: ClassVar[str]
    """As in `solver.name` and `MPC.solver_name`."""
    label: ClassVar[str]
    """As the report prints it."""
    is_global: ClassVar[bool] = False
    """It seeks the global optimum and its `infeasible` is final, so it needs no initial guess."""
    is_discrete: ClassVar[bool] = False
    """It keeps discrete inputs to their values, so IPOPT cannot be its fallback."""
    may_hang: ClassVar[bool] = True
    """It can get stuck or crash in native code, so it always runs in a child process."""
    uses_derivatives: ClassVar[bool] = True
    """It calls `Formulations.functions`, so these are worth compiling."""
    cpu_limit: float = 0.0
    """CPU seconds after which an attempt counts as stalled. Zero sets no limit."""

    def __init__(self, formulations: Formulations) -> None:
        self._formulations = formulations
        self._nlp = formulations.nlp

    @classmethod
    @abstractmethod
    def suits(cls, formulations: Formulations) -> bool:
        """Tells from the problem's structure and size alone whether `auto` may take this solver."""

    @abstractmethod
    def solve(self, parameter: np.ndarray, guess: Guess | None) -> Outcome:
        """Makes one attempt. A failure is a status of the outcome, and not an exception.

        `parameter` comes from `Transcription.parameter`. Only a global solver gets no `guess`.
        The result must not depend on earlier calls.
        """

    @property
    def proves_optimum(self) -> bool:
        """Whether no policy can cost less than one that it returns."""
        return self.is_global

    def set_up(self) -> None:  # noqa: B027
        """Builds what the first solve would build, so that every child process inherits it."""

    def solve_batch(
        self, parameters: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Returns the unknowns, costs and iterations for all rows, if it can solve them together.

        A row that needs a call of `solve` has the cost NaN.
        """
        return None

    def simulate(self, parameter: np.ndarray, w: np.ndarray) -> np.ndarray | None:
        """Returns `w` with the states that its inputs lead to, if it has a fast way to get them."""
        return None

    def warm_start_shift(self, states: np.ndarray, steps: int) -> int:
        """Returns by how many stages to shift a solution that is `steps` samples old."""
        return steps
