"""Which solver a problem gets, and what a new solver has to provide."""

import numpy as np
import pytest
from helpers import SCALAR, mpc_of

from manifold_mpc.mpc.ocp.solution import Outcome
from manifold_mpc.mpc.solvers import selection
from manifold_mpc.mpc.solvers.base import Solver


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({}, "daqp"),
        ({"horizon": 401}, "fatrop"),
        ({"next": {"x": "sin(x) + u"}}, "fatrop"),
        ({"solver": {"name": "fatrop"}}, "fatrop"),
        ({"solver": {"name": "ipopt"}}, "ipopt"),
    ],
)
def test_the_solver_follows_from_the_problem_and_the_config(change, name):
    assert mpc_of(SCALAR | change).solver_name == name


class GivesUp(Solver):
    name = label = "gives up"

    @classmethod
    def suits(cls, formulations):
        return True

    def solve(self, parameter, guess):
        return Outcome("no convergence", iterations=1000)


def test_a_new_solver_needs_two_methods_and_falls_back_on_ipopt(monkeypatch):
    monkeypatch.setattr(selection, "SOLVERS", (GivesUp, *selection.SOLVERS))
    with mpc_of(SCALAR) as mpc:
        solution = mpc.solve(np.ones(1))
    assert solution.iterations > 1000
    assert solution.policy[0, 0] == pytest.approx(-0.5)
