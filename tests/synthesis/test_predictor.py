import shutil

import casadi as ca
import numpy as np
import pytest
from export.deployment import STRICT
from helpers import mpc_of
from scipy.integrate import solve_ivp
from scipy.linalg import null_space
from scipy.special import erf

from manifold_mpc.export.c.source import generate_c, write_c
from manifold_mpc.export.verification import timing
from manifold_mpc.features.view import View
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.layers import Affine
from manifold_mpc.synthesis.predictor import predict_across_delay, symbolic_prediction

LAG = {
    "states": {"x": {"sample": [-2, 2]}},
    "inputs": {"u": {"bounds": [-3, 3], "delay": 6}},
    "references": {"r": {"sample": [-1, 1]}},
    "ode": {"x": "(u - x) / 10"},
    "dt": 1,
    "horizon": 12,
    "cost": {"stage": "(x - r)^2 + 0.1 * u^2"},
}
NONLINEAR = LAG | {
    "inputs": {"u": {"bounds": [-3, 3], "delay": 6.5}},
    "parameters": {"d": {"sample": [-1, 1], "preview": 2}},
    "ode": {"x": "(erf(u) + u + d - x - x^3 / 4) / 10"},
    "integrator": {"tolerance": 1e-6},
}


def predicted(settings, measured=("x",)):
    mpc = mpc_of(settings)
    view = View(mpc.model, list(measured))
    points = mpc.model.in_box(np.random.default_rng(0), 20)
    x = view.complete(view.measure(points), points)
    return mpc, view, x, predict_across_delay(mpc, view.variables)


def test_a_linear_plant_is_predicted_by_a_matrix():
    _, view, x, prediction = predicted(LAG)
    assert [view.variables[i] for i in prediction.columns] == ["x", "r"]
    assert isinstance(prediction.layer, Affine)
    a = np.exp(-0.1)
    expected = a**6 * x[:, 0] + x[:, 2:] @ ((1 - a) * a ** np.arange(5, -1, -1))
    assert prediction.layer(x) == pytest.approx(np.c_[expected, x[:, 1]], abs=1e-5)


def test_a_nonlinear_plant_is_predicted_as_scipy_integrates_it():
    _, view, x, prediction = predicted(NONLINEAR)
    given = dict(zip(view.variables, x[0], strict=True))

    def rate(t, x):
        u, d = given[f"u_previous{int(7.5 - t)}".removesuffix("1")], given["d"]
        d = given[f"d_ahead{min(int(t), 2)}"] if t >= 1 else d
        return (erf(u) + u + d - x - x**3 / 4) / 10

    truth = solve_ivp(rate, (0, 6), [given["x"]], rtol=1e-9, atol=1e-9).y[0, -1]
    kept = ["r", "d", "d_ahead1", "d_ahead2", "u_previous"]
    expected = [truth, *[given[name] for name in kept]]
    assert prediction.layer(x[0]) == pytest.approx(expected, abs=1e-5)
    for_training = ca.evalf(symbolic_prediction(prediction.layer, ca.SX(x[0])))
    assert for_training.full().ravel() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"inputs": {"u": {"bounds": [-3, 3], "delay": 5.5}}},
        {
            "inputs": {"u": {"bounds": [-3, 3], "delay": 6, "step_weight": 1}},
            "previous_input": True,
        },
        {"cost": {"stage": "(x - r)^2 + (u - u_previous2)^2"}},
        {"inputs": {"u": {"bounds": [-3, 3]}}, "ode": {"x": "u_previous5 - u_previous7 / 2 - x"}},
    ],
)
def test_the_optimum_depends_on_the_prediction_alone(changes):
    mpc, view, x, prediction = predicted(LAG | changes)
    unseen = null_space(prediction.layer.weight.T)
    assert unseen.shape[1] >= 3
    order = [view.variables.index(name) for name in mpc.model.problem.point]
    one, other = (0.1 * each[order] for each in (x[0], x[0] + unseen.sum(axis=1)))
    assert mpc.solve(one).policy == pytest.approx(mpc.solve(other).policy, abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "measured"),
    [
        ({"cost": {"stage": "(x - u)^2 + r * x"}}, ["x"]),
        ({"constraints": "x + u <= 3"}, ["x"]),
        ({"ode": {"x": "u + u_previous - x"}}, ["x"]),
        ({"define": {"y": "x^2"}}, ["y"]),
    ],
)
def test_there_is_no_prediction_where_it_would_lose_information(changes, measured):
    assert predicted(LAG | changes, measured)[-1] is None


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_prediction_is_saved_and_exported(tmp_path):
    _, view, x, prediction = predicted(NONLINEAR)
    x = x.astype("f4").astype(float)
    interface = view.interface(horizon=1, region=np.array([x.min(axis=0), x.max(axis=0)]))
    layers = [prediction.layer, Affine(np.linspace(0.5, 0.1, 6)[:, None], np.zeros(1))]
    expected = layers[1](prediction.layer(x))
    storage.save(tmp_path / "c.npz", "controller", layers, interface, {})
    controller = storage.load(tmp_path / "c.npz")
    assert controller(x) == pytest.approx(expected)
    write_c(generate_c("plant", controller, x), tmp_path / "controller")
    calls = timing.run(tmp_path / "controller.c", "plant", x, STRICT)
    assert calls.inputs == pytest.approx(expected, abs=1e-5)
