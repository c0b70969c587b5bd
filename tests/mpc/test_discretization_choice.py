"""Choosing the scheme that discretizes the model."""

import numpy as np
import pytest
from helpers import SCALAR, mpc_of, system_of

from manifold_mpc.errors import UserError
from manifold_mpc.model.integrators.schemes import Accuracy
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.preparation import choose_scheme

STIFF = {
    "states": {"x": {"sample": [-1, 1]}, "fast": {"sample": [-1, 1]}},
    "inputs": {"u": {"bounds": [-5, 5]}},
    "ode": {"x": "fast", "fast": "1e6 * (u - fast)"},
    "dt": 1,
    "horizon": 1,
    "cost": SCALAR["cost"],
}


@pytest.mark.parametrize("solver", ["auto", "ipopt", "fatrop"])
@pytest.mark.slow
def test_a_stiff_model_gets_collocation(solver):
    with mpc_of(STIFF | {"solver": {"name": solver}}) as mpc:
        assert mpc.scheme.method == "collocation"
        assert mpc.solve(np.array([1.0, 0.3])).policy[0, 0] == pytest.approx(-0.5, abs=1e-4)


def test_a_scheme_that_is_too_coarse_says_what_to_change():
    with pytest.raises(UserError, match="method: collocation"):
        choose_scheme(Model(system_of(STIFF | {"integrator": {"method": "rk4"}})))


@pytest.mark.slow
def test_a_scheme_is_refined_for_initial_states_that_it_cannot_solve():
    hot = {"constraints": [{"expression": "T_r^2 <= 1"}], "solver": {"starts": 1}}
    model = Model(system_of(hot, "cstr"))
    igniting = Accuracy(model, np.array([[0.6, 0.85]]), np.zeros((1, 1)), np.full((1, 1), 0.5))
    assert igniting.error(choose_scheme(model)) < 1e-3
