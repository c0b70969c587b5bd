"""Models from CasADi, do-mpc, python-control and SciPy, given as objects in a config."""

import warnings

import casadi as ca
import control
import numpy as np
import pytest
from helpers import SCALAR, mpc_of, system_of
from scipy import signal

import manifold_mpc
from manifold_mpc.api.objects import plain
from manifold_mpc.model.model import Model


def as_plain_data(system, folder):
    return plain({"systems": {"plant": system}}, folder)["systems"]["plant"]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("kind", ["discrete", "continuous"])
def test_a_model_from_do_mpc_gives_the_policies_of_do_mpcs_own_controller(tmp_path, kind):
    with warnings.catch_warnings(action="ignore"):
        import do_mpc
    model = do_mpc.model.Model(kind)
    a, w = (model.set_variable("_x", name) for name in "aw")
    u, wind = model.set_variable("_u", "u"), model.set_variable("_p", "wind")
    rates = w, u + wind - 2 * ca.sin(a) - 0.3 * w
    for name, state, rate in zip("aw", (a, w), rates, strict=True):
        model.set_rhs(
            name, rate if kind == "continuous" else state + 0.2 * rate, process_noise=True
        )
    model.setup()
    theirs = do_mpc.controller.MPC(model)
    theirs.set_param(n_horizon=8, t_step=0.2, collocation_deg=4, collocation_ni=2)
    theirs.settings.supress_ipopt_output()
    a, w, u = model.x["a"], model.x["w"], model.u["u"]
    theirs.set_objective(lterm=a**2 + 0.1 * w**2 + 0.05 * u**2, mterm=3 * a**2)
    theirs.set_rterm(u=0.02)
    theirs.bounds["lower", "_u", "u"], theirs.bounds["upper", "_u", "u"] = -1.5, 1.5
    theirs.set_uncertainty_values(wind=np.array([0.3]))
    theirs.setup()
    system = {
        "states": {"a": {"sample": [-1, 1]}, "w": {"sample": [-1, 1]}},
        "inputs": {"u": {"bounds": [-1.5, 1.5], "step_weight": 0.02}},
        "parameters": {"wind": {"sample": [-0.5, 0.5]}},
        "previous_input": True,
        "ode" if kind == "continuous" else "next": model,
        "dt": 0.2,
        "horizon": 8,
        "cost": {"stage": "a^2 + 0.1 * w^2 + 0.05 * u^2", "terminal": "3 * a^2"},
        "integrator": {"tolerance": 1e-6},
    }
    with mpc_of(as_plain_data(system, tmp_path)) as ours:
        for *x, last in np.random.default_rng(0).uniform(-1, 1, (6, 3)):
            theirs.x0, theirs.u0 = np.array(x), np.array([last])
            theirs.set_initial_guess()
            theirs.make_step(np.array(x))
            policy = np.array(theirs.opt_x_num_unscaled["_u", :, 0]).ravel()
            assert ours.solve([*x, 0.3, last]).policy[:, 0] == pytest.approx(policy, abs=1e-4)


X, U, D = (ca.MX.sym(name) for name in "xud")
WITH_D = SCALAR | {"parameters": {"d": {"sample": [0, 1]}}}


@pytest.mark.parametrize(
    "function",
    [
        ca.Function("f", [X, U, D], [X + 2 * U + 3 * D]),
        ca.Function("f", [D, U, X], [X + 2 * U + 3 * D], ["d", "u", "x"], ["after"]),
    ],
)
def test_a_functions_arguments_go_by_place_or_by_name(tmp_path, function):
    model = Model(system_of(as_plain_data(WITH_D | {"next": function}, tmp_path)))
    assert float(model.dynamics(1, 10, 100)) == 321


def test_a_named_argument_may_be_an_uncertain_constant(tmp_path):
    function = ca.Function("f", [X, U, D], [X + D * U], ["x", "u", "gain"], ["after"])
    change = {"next": function, "define": {"gain": 2}, "uncertain": {"gain": [1, 3]}}
    system = system_of(as_plain_data(SCALAR | change, tmp_path))
    assert float(Model(system.problem()).dynamics(1, 10, [])) == 21
    assert float(Model(system.true_plant()).dynamics(1, 10, 3)) == 31


SYSTEMS = {
    "control": control.ss(-1, [[2, 1]], 3, [[0, 0]], outputs=["y1"]),
    "control, sampled": control.ss(-1, [[2, 1]], 3, [[0, 0]]).sample(0.5),
    "scipy": signal.StateSpace(-1, [[2, 1]], 3, [[0, 0]]),
    "scipy, sampled": signal.StateSpace(-1, [[2, 1]], 3, [[0, 0]]).to_discrete(0.5),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_state_space_models_keep_their_time_base(tmp_path, name):
    system = WITH_D | {"next": None, "linear": SYSTEMS[name], "cost": {"stage": "y1^2"}}
    settings = system_of(
        as_plain_data(system | ({} if "sampled" in name else {"dt": 0.5}), tmp_path)
    )
    model, decay = Model(settings), np.exp(-0.5)
    assert float(model.dynamics(1, 10, 100)) == pytest.approx(decay + 120 * (1 - decay))
    assert (settings.dt, float(model.function("f", model.stage_cost)(2, 0, 0))) == (0.5, 36)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"next": ca.Function("f", [ca.vertcat(X, D), U], [X])}, r"sizes \[2, 1\]"),
        ({"next": ca.Function("f", [X, U], [ca.vertcat(X, U)])}, "2 values for 1 states"),
        (
            {
                "next": ca.Function(
                    "f", [X, U], [ca.integrator("i", "cvodes", {"x": X, "ode": -X})(x0=X)["xf"]]
                )
            },
            "not plain arithmetic",
        ),
        ({"next": "x + u"}, "there is no file x"),
        ({"next": __file__}, "not a `Function`"),
        ({"next": lambda x, u: x + u}, "a function is not allowed here"),
        ({"next": None, "linear": control.tf(1, [1, 1])}, "to state space first"),
        ({"next": None, "linear": control.ss(1, 1, 1, 0, 0.1), "dt": 0.2}, "sampled at 0.1"),
        ({"next": None, "linear": control.ss(1, 1, 57.3, 0, 1, outputs=["x"])}, "output x is not"),
        (
            {"next": None, "linear": control.ss(1, [[1, 2]], 1, [[0, 0]], 1, inputs=["v", "u"])},
            "put u elsewhere",
        ),
        ({"next": None, "linear": control.ss(-1, 1, 1, 0)}, "needs the sampling time"),
        ({"next": None, "linear": control.ss(-1, 1, 1, 0, None)}, "continuous or discrete"),
    ],
)
def test_a_model_that_does_not_fit_is_refused_before_anything_runs(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        manifold_mpc.run({"systems": {"plant": SCALAR | change}}, tmp_path)
