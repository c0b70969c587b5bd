"""What the solvers for discrete control inputs have in common."""

from abc import abstractmethod
from typing import NamedTuple

import casadi as ca
import numpy as np

from manifold_mpc.mpc.ocp.transcription import Transcription
from manifold_mpc.mpc.solvers.base import Solver


class ChoiceCosts(NamedTuple):
    """The optimum when the first step's discrete inputs are fixed, for each row of `choices_of`."""

    costs: np.ndarray
    """(points, choices): the scaled cost, which is infinite if the choice is infeasible."""
    inputs: np.ndarray
    """(points, choices, N n_u): the scaled control inputs."""
    work: float
    """What the solves took, in about microseconds. It is counted, and not timed."""


class DiscreteSolver(Solver):
    """A solver that keeps discrete inputs to their values. No other solver may take its place."""

    is_global = True
    is_discrete = True
    uses_derivatives = False


class FastDiscreteSolver(DiscreteSolver):
    """One that is fast enough to give the cost of every first choice, which `auto` learns from."""

    may_hang = False

    @abstractmethod
    def solve_each_choice(self, parameters: np.ndarray) -> ChoiceCosts:
        """Solves at each row of `parameters` for each first choice."""


def single_shooting(nlp: Transcription, parameter: ca.SX, inputs: ca.SX, slacks: ca.SX) -> ca.SX:
    """Returns all unknowns in terms of the control inputs and slacks, for an explicit scheme."""
    n_u, n_slack, parts = nlp.model.n_u, nlp.n_slack, []
    z, p = ca.vertsplit(parameter, [0, nlp.n_z, parameter.numel()])
    for k in range(nlp.model.horizon):
        own = inputs[k * n_u : (k + 1) * n_u, :], slacks[k * n_slack : (k + 1) * n_slack, :]
        parts.append(ca.vertcat(z, *own))
        z = -nlp.stage(parts[-1], p, k)[1][: nlp.n_z]
    return ca.vertcat(*parts, z)
