"""Which solves the timing of DAQP covers."""

import numpy as np
from helpers import CART, SCALAR, mpc_of

from manifold_mpc.mpc.timing import exact_seconds


def test_every_feasible_point_is_timed_with_or_without_active_constraints():
    points = np.array([[0.1, 0.0], [2.9, 2.0], [4.0, 2.0]])  # the last is infeasible
    seconds = exact_seconds(mpc_of(CART), points)
    assert (seconds > 0).tolist() == [True, True]
    assert len(exact_seconds(mpc_of(SCALAR | {"inputs": {"u": {}}}), np.ones((3, 1)))) == 3


def test_nothing_is_timed_without_a_compiler(monkeypatch):
    monkeypatch.setenv("CC", "absent-compiler")
    assert not exact_seconds(mpc_of(CART), np.zeros((1, 2))).size
