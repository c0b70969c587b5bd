"""Members of the MPC and of its solutions that programs know under other names."""

import numpy as np
from helpers import mpc_of

# The cost has a well near each whole u, and the one at 2 is the deepest.
WELLS = {
    "states": {"x": {"sample": [-1, 1]}},
    "inputs": {"u": {"bounds": [-5, 5]}},
    "next": {"x": "x + u"},
    "horizon": 1,
    "cost": {"stage": "1 - cos(2 * pi * u) + 0.01 * (u - 2)^2"},
    "solver": {"starts": 40},
}


def test_a_solution_tells_of_other_local_optima():
    with mpc_of(WELLS) as mpc:
        point = np.zeros(1)
        deepest = mpc.from_policy(point, np.array([[2.0]]))
        alone = mpc.solve(point, deepest)
        first_wins = mpc.solve(point, deepest, cold=[0])
        first_loses = mpc.solve(point)
        assert (alone.contested, alone.upset) == (False, False)
        assert (first_wins.contested, first_wins.upset) == (True, False)
        assert (first_loses.contested, first_loses.upset) == (True, True)
        assert [mpc.rivals(step=step) for step in (0, 5, 11)] == [[], [0], [1]]
