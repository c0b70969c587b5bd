"""The model's modes, integrators and Python import, against known results."""

import numpy as np
import pytest
from helpers import SCALAR, mpc_of, system_of
from scipy.integrate import solve_ivp

from manifold_mpc.errors import UserError
from manifold_mpc.model.integrators.schemes import Accuracy, Scheme
from manifold_mpc.model.linear import modes
from manifold_mpc.model.model import Model
from manifold_mpc.model.plant import Plant


def test_modes():
    singular, bemporad = (modes(system_of({}, name).linear) for name in ("singular", "bemporad"))
    assert singular["real"] == pytest.approx([0.8188, 4.6e-5], rel=0.01)
    assert singular["hankel"] == pytest.approx([3.034, 7.80e-3], rel=1e-3)
    assert bemporad["hankel"] == pytest.approx([0.4445, 0.1522], rel=1e-3)


@pytest.mark.parametrize(("method", "order"), [("rk4", 4), ("collocation", 5)])
def test_order_of_convergence(method, order):
    model = Model(system_of(SCALAR | {"next": None, "ode": {"x": "-2 * x + u"}, "dt": 1}))
    accuracy = Accuracy(model, np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 0)))
    coarse, fine = (accuracy.error(Scheme(method, n)) for n in (4, 8))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.35)


def test_the_plant_through_ignition_against_scipy():
    def rates(_, x):
        rate = np.exp(17.5 - 6000 / (300 + 100 * x[1])) * x[0]
        return [1 - x[0] - rate, -x[1] + 1.6 * rate + 0.3 * (2 - x[1])]

    truth = solve_ivp(rates, (0, 0.05), [0.6, 1.0], "Radau", rtol=1e-11, atol=1e-12).y[:, -1]
    plant = Plant(Model(system_of({}, "cstr")))
    ends = plant(np.array([[0.6, 1.0], [np.nan, 0]]), np.full((2, 1), 2.0), np.zeros((2, 1)))
    assert ends[0] == pytest.approx(truth, abs=1e-6)
    assert np.isnan(ends[1]).all()


def test_a_model_from_python(tmp_path):
    file = tmp_path / "plant.py"
    file.write_text(
        "def good(v):\n    return {'ahead': v['x'] + v['u']}\ndef bad(v):\n    return v['y']\n"
    )
    with mpc_of(SCALAR | {"python": f"{file}:good", "next": {"x": "ahead"}}) as mpc:
        assert mpc.solve(np.ones(1)).policy[0, 0] == pytest.approx(-0.5)
    with pytest.raises(UserError, match="line 4: KeyError"):
        system_of(SCALAR | {"python": f"{file}:bad"})
