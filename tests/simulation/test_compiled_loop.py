"""The compiled closed loop, against results by hand and against the loop in NumPy."""

import numpy as np
import pytest
from helpers import SCALAR, system_of

from manifold_mpc import compiler
from manifold_mpc.config.sampling import History
from manifold_mpc.export.verification.native import as_shipped, with_shared_code
from manifold_mpc.features.view import View
from manifold_mpc.model.model import Model
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.layers import Affine
from manifold_mpc.simulation.compiled_loop import CompiledLoop
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.nominal_loop import NominalLoop


def linear_law(view, gains):
    """u = -gains x*, with zero for each variable that `gains` leaves out."""
    weight = -np.array([[gains.get(name, 0.0)] for name in view.variables])
    region = np.outer([-9, 9], np.ones(len(weight)))
    return Controller([Affine(weight, np.zeros(1))], view.interface(1, region), {})


def test_networks_of_one_shape_share_their_code_and_keep_their_own_weights():
    """Under u = -k x a run costs x^2 (1 + k^2) / (1 - (1 - k)^2), and x is largest at step 1."""
    model = Model(system_of(SCALAR | {"states": {"x": {"sample": [-1, 1], "bounds": [None, 2]}}}))
    view, x = View(model, ["x"]), np.linspace(0.1, 1, 11)[:, None]
    loop = CompiledLoop(CostEvaluator(model), view)
    laws = {k: with_shared_code(linear_law(view, {"x": k})) for k in (0.5, 0.25)}
    assert laws[0.5].library() is laws[0.25].library()
    laws[0.75] = as_shipped(linear_law(view, {"x": 0.75}), x, "float")
    for k, law in laws.items():
        found = loop(law, x, 60)
        assert found.cost == pytest.approx(x[:, 0] ** 2 * (1 + k**2) / (1 - (1 - k) ** 2))
        assert found.horizon_cost == pytest.approx(x[:, 0] ** 2 * (1 + k**2 + (1 - k) ** 2))
        assert found.peak_excess == pytest.approx((1 - k) * x - 2)


PENDULUM = {
    "states": {
        "a": {"sample": [-3, 3], "period": 2 * np.pi},
        "w": {"sample": [-2, 2], "bounds": [-1.5, 1.5], "soft": 3, "back_off": 0.1},
    },
    "references": {"r": {"sample": [-0.2, 0.2]}},
    "inputs": {"u": {"bounds": [-2, 2], "max_step": 1, "step_weight": 0.3, "delay": 1}},
    "ode": {"a": "w", "w": "u - sin(a) - w"},
    "dt": 0.3,
    "horizon": 6,
    "cost": {"stage": "2 - cos(a - r) + u^2", "terminal": "5 * w^2"},
    "constraints": [
        {"expression": "sin(a) == r", "steps": "last", "soft": 2},
        {"expression": "sqrt(w + 2.01) + u <= 3"},
    ],
}
UNSTABLE = SCALAR | {"next": {"x": "x + u + 2 * x^3"}, "constraints": [{"expression": "x <= 2"}]}
STIFF = SCALAR | {
    "states": {"x": {"sample": [-1, 1]}, "fast": {"sample": [-1, 1]}},
    "next": None,
    "ode": {"x": "fast", "fast": "(u - fast) * (3 + 1e7 * max(x - 0.8, 0))"},
    "dt": 0.5,
}


@pytest.mark.parametrize(
    ("settings", "seen", "gains"),
    [
        (PENDULUM, ["a", "w"], {"a": 0.5, "w": 0.4, "r": -1.5}),
        (UNSTABLE, History(measure=["x"], history=2), {"x": 0.6, "x_lag2": 0.05, "u_lag2": 0.1}),
        (STIFF, ["x", "fast"], {"x": 0.7}),
    ],
    ids=["every kind of cost and constraint", "a history and diverging runs", "stiff in places"],
)
@pytest.mark.slow
def test_the_compiled_loop_agrees_with_numpy(settings, seen, gains):
    model = Model(system_of({key: value for key, value in settings.items() if value}))
    evaluator, view = CostEvaluator(model), View(model, seen)
    controller = linear_law(view, gains)
    in_numpy = NominalLoop(evaluator, controller, view, controller.parts.interface.region)
    states = in_numpy.initialize(model.draw(np.random.default_rng(0), 21))
    compiled, in_c = CompiledLoop(evaluator, view), with_shared_code(controller)
    for steps in (3, 15, 120):  # less than a horizon, unsettled, and long after convergence
        expected, found = vars(in_numpy.statistics(states, steps)), compiled(in_c, states, steps)
        for name in expected.keys() - {"work"}:
            np.testing.assert_allclose(
                getattr(found, name), expected[name], rtol=1e-4, atol=1e-4, err_msg=name
            )
    assert np.isnan(found.cost).any() == (settings is UNSTABLE)


def test_without_a_compiler_the_loop_runs_in_numpy(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    model = Model(system_of(SCALAR | {"inputs": {"u": {"bounds": [-7, 7]}}}))
    view = View(model, ["x"])
    controller = linear_law(view, {"x": 0.5})
    in_c = with_shared_code(controller)
    assert in_c is None
    loop = NominalLoop(CostEvaluator(model), controller, view, model.box, in_c)
    assert loop.statistics(np.ones((1, 1)), 40).cost == pytest.approx(1.25 / 0.75)


def test_a_library_that_another_job_has_left_is_not_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "_shared_folders", [])
    compiler.share_libraries(tmp_path)
    source = "int answer(void) { return ANSWER; }"
    assert compiler.loaded_library(source, "-DANSWER=1").answer() == 1
    assert compiler.loaded_library(source, "-DANSWER=2").answer() == 2
    monkeypatch.setenv("PATH", str(tmp_path))
    assert compiler.loaded_library(source, "-DANSWER=1").answer() == 1
