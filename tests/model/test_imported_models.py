"""Models from do-mpc, CasADi and python-control are matched by name, or refused."""

import warnings

import casadi as ca
import control
import numpy as np
import pytest
from helpers import mpc_of, system_of
from scipy import signal

from manifold_mpc.api.objects import plain
from manifold_mpc.model.model import Model

with warnings.catch_warnings(action="ignore"):
    import do_mpc

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
BOX = {"sample": [-2, 2]}


@pytest.fixture
def lower(tmp_path):
    """A system with live objects as plain data. Variables may be given as a string of names."""

    def lowered(**system):
        system = {"inputs": "u", "horizon": 8, "dt": 0.5, "cost": {"stage": "1"}} | system
        for section in ("states", "inputs", "parameters", "references"):
            if isinstance(system.get(section), str):
                system[section] = dict.fromkeys(system[section].split(), BOX)
        return plain({"systems": {"plant": system}}, tmp_path)["systems"]["plant"]

    return lowered


def evaluated(problem, values, of=None):
    """Each state's derivative or next value, or else the definitions in `of`, at named values."""
    model = Model(problem)
    sections = problem.all_states, problem.inputs, problem.given
    point = [[values[name] for name in section] for section in sections]
    if of:
        return model.function("f", *[model.scope[name] for name in of])(*point).elements()
    return dict(zip(problem.all_states, model.dynamics(*point).elements(), strict=True))


def cost_at(settings, x):
    model = Model(system_of(settings))
    return float(model.function("f", model.stage_cost)(x, 0, []))


def two_lags(kind="discrete", symbols="SX"):
    model = do_mpc.model.Model(kind, symbols)
    a, b = (model.set_variable("_x", name) for name in "ab")
    u, k = model.set_variable("_u", "u"), model.set_variable("_p", "k")
    load = model.set_variable("_tvp", "load")
    model.set_rhs("a", 0.9 * a + 0.01 * k * u, process_noise=True)
    model.set_rhs("b", 0.5 * b + 0.3 * a + load)
    model.setup()
    return model


AT = {"a": 1, "b": 2, "u": 10, "k": 3, "load": 5}
RIGHT = {"a": 1.2, "b": 6.3}


def test_rterm_is_the_step_weight_times_the_squared_scaling(lower):
    model = two_lags()
    theirs = do_mpc.controller.MPC(model)
    theirs.settings.n_horizon, theirs.settings.t_step = 8, 1
    theirs.settings.supress_ipopt_output()
    theirs.scaling["_u", "u"] = 100
    theirs.set_objective(mterm=model.x["b"] ** 2, lterm=model.x["b"] ** 2)
    theirs.set_rterm(u=1)
    theirs.set_uncertainty_values(k=np.array([1.1]))
    theirs.set_tvp_fun(lambda _: theirs.get_tvp_template())
    theirs.setup()
    theirs.set_initial_guess()
    settings = lower(
        ode=model,
        states="b a",
        inputs={"u": {"bounds": [-100, 100], "step_weight": 1 / 100**2}},
        previous_input=True,
        define={"k": 1.1, "load": 0},
        cost={"stage": "b^2", "terminal": "b^2"},
    )
    with mpc_of(settings) as ours:
        first = ours.solve([0.2, 1, 0]).policy[0]
    assert first == pytest.approx(theirs.make_step(np.array([1, 0.2]))[0], rel=1e-5)


@pytest.mark.parametrize("symbols", ["SX", "MX"])
@pytest.mark.parametrize(
    ("kind", "given", "taken"), [("discrete", "ode", "next"), ("continuous", "next", "ode")]
)
def test_a_do_mpc_model_brings_its_type_and_its_names(lower, symbols, kind, given, taken):
    model = {given: two_lags(kind, symbols)}
    system = system_of(lower(**model, states="b a", parameters="k", references="load"))
    assert (getattr(system, given), bool(getattr(system, taken))) == (None, True)
    assert evaluated(system, AT) == pytest.approx(RIGHT)


@pytest.mark.filterwarnings("ignore:.*_rhs_fun")
@pytest.mark.parametrize("given", [two_lags, lambda: two_lags()._rhs_fun])
def test_a_do_mpc_parameter_may_be_constant_or_uncertain(lower, given):
    constants = {"define": {"k": 3, "load": 5}, "uncertain": {"k": [1, 4]}}
    system = system_of(lower(next=given(), states="b a", **constants))
    assert evaluated(system.problem(), AT) == pytest.approx(RIGHT)
    assert evaluated(system.true_plant(), AT | {"k": 2}) == pytest.approx(RIGHT | {"a": 1.1})


def test_do_mpcs_private_function_warns_that_its_type_is_unknown(lower):
    with pytest.warns(UserWarning, match="whether its model is discrete"):
        lower(ode=two_lags()._rhs_fun, states="a b")


@pytest.mark.parametrize(
    ("symbols", "gains"), [("SX", {"gain[i=0..3]": "i + 1"}), ("MX", {"gain": [[1, 3], [2, 4]]})]
)
def test_do_mpc_vectors_are_indexed_names(lower, symbols, gains):
    model = do_mpc.model.Model("discrete", symbols)
    x, v = model.set_variable("_x", "x", (2, 1)), model.set_variable("_x", "v")
    u, gain = model.set_variable("_u", "u", (2, 1)), model.set_variable("_p", "gain", (2, 2))
    model.set_variable("_tvp", "unused")
    model.set_rhs("x", x + gain @ u)
    model.set_rhs("v", v * x[1])
    model.setup()
    define = {"n": 2} | gains
    system = system_of(lower(next=model, states="v x[i=0..n-1]", inputs="u_1 u_0", define=define))
    found = evaluated(system, {"x0": 1, "x1": 2, "v": 3, "u_0": 10, "u_1": 100})
    assert found == {"x0": 311, "x1": 422, "v": 6}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": "a c"}, "state b must be declared under `states`"),
        ({"states": "a", "parameters": "b k load"}, "state b must be declared under `states`"),
        ({"states": "a b c"}, "no state c"),
        ({"inputs": "valve"}, "input u must be declared"),
        ({"parameters": "gain load"}, r"plant\.next: the model's parameter k must be declared"),
        ({"next": do_mpc.model.Model("discrete")}, "setup"),
        ({"ode": {"a": "u", "b": "a"}}, "another model"),
    ],
)
def test_a_do_mpc_model_that_does_not_fit_is_refused(lower, change, message):
    with pytest.raises(ValueError, match=message):
        lower(**{"next": two_lags(), "states": "a b", "parameters": "k load"} | change)


def test_algebraic_states_and_integer_inputs_are_refused(lower):
    for integer, message in ((True, "integer"), (False, "algebraic")):
        model = do_mpc.model.Model("discrete")
        model.set_rhs("x", model.set_variable("_x", "x"))
        model.set_variable("_u", "u", input_type_integer=integer)
        if not integer:
            model.set_alg("z", model.set_variable("_z", "z"))
        model.setup()
        with pytest.raises(ValueError, match=message):
            lower(next=model, states="x")


def function(kind, order, x="a b", u="u", p="k load", labels=None, result="o0"):
    """The equations of `two_lags`. One name for two entries makes a vector symbol."""

    def vector(names, size):
        names = names.split()
        return kind.sym(names[0], size) if not names[1:] else ca.vertcat(*map(kind.sym, names))

    parts = {"x": vector(x, 2), "u": vector(u, 1), "p": vector(p, 2)}
    x, u, p = parts.values()
    value = ca.vertcat(0.9 * x[0] + 0.01 * p[0] * u, 0.5 * x[1] + 0.3 * x[0] + p[1])
    labels = labels or ["i0", "i1", "i2"]
    return ca.Function("f", [parts[each] for each in order], [value], labels, [result])


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    ("made", "declared"),
    [
        ({"order": "upx"}, {"states": "b a", "parameters": "load k"}),
        ({"order": "xup", "u": "force", "p": "q"}, {"states": "b a"}),
        ({"order": "xup", "x": "z", "u": "f", "p": "q"}, {}),
        ({"order": "xup", "x": "a other", "u": "f", "p": "q load"}, {}),
        ({"order": "xup", "x": "u", "u": "f", "p": "q"}, {}),
        ({"order": "pux", "x": "x", "p": "p"}, {}),
        ({"order": "pux", "x": "z", "u": "f", "p": "q", "labels": ["p", "u", "x"]}, {}),
        ({"order": "xup", "x": "x"}, {"parameters": "load", "define": {"k": 3}}),
    ],
)
def test_a_functions_names_decide_before_its_positions(lower, kind, made, declared):
    declared = {"states": "a b", "parameters": "k load"} | declared
    system = system_of(lower(next=function(kind, **made), **declared))
    assert evaluated(system, AT) == pytest.approx(RIGHT)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    ("states", "first", "second"),
    [("x1 x0", "x0", "x1"), ("x1 x2", "x1", "x2"), ("x_1 x_2", "x_1", "x_2"), ("u p", "u", "p")],
)
def test_a_vector_symbol_goes_by_name_only_if_all_its_entries_do(
    lower, kind, states, first, second
):
    model = function(kind, "xup", x="x", p="p")
    system = system_of(lower(next=model, states=states, inputs="flap", parameters="k load"))
    found = evaluated(system, AT | {first: 1, second: 2, "flap": 10})
    assert [found[first], found[second]] == pytest.approx([1.2, 6.3])


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("size", [1, 2])
def test_u_before_x_is_recognized_when_their_sizes_are_equal(lower, kind, size):
    x, u = kind.sym("x", size), kind.sym("u", size)
    names = {"states": f"level[i=1..{size}]", "inputs": f"valve[i=1..{size}]"}
    model = Model(system_of(lower(next=ca.Function("f", [u, x], [x + 2 * u]), **names)))
    assert model.dynamics(1, 10, []).elements() == [21] * size


def test_one_usual_label_is_not_enough_to_swap_two_arguments(lower):
    p, q, u = map(ca.SX.sym, "pqu")
    model = Model(system_of(lower(next=ca.Function("f", [p, q], [p + 2 * q]), states="level")))
    assert float(model.dynamics(1, 10, [])) == 21
    with pytest.raises(ValueError, match="reads like the inputs"):
        system_of(lower(next=ca.Function("f", [u, q], [u + 2 * q]), states="level"))


def test_the_states_are_told_by_their_size_once_the_input_is_named(lower):
    z, u = ca.SX.sym("z", 2), ca.SX.sym("u")
    system = system_of(lower(next=ca.Function("f", [u, z], [z + u]), states="a b"))
    assert evaluated(system, AT) == {"a": 11, "b": 12}


def scalars_in_another_order():
    a, b, u = map(ca.SX.sym, "abu")
    return ca.Function("f", [b, a, u], [ca.vertcat(b, a + u)], ["b", "a", "u"], ["after"])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (function(ca.SX, "xup", x="b other"), "its b would be given a"),
        (function(ca.MX, "xup", p="load other"), "its load would be given k"),
        (function(ca.SX, "xup", u="k", p="p"), "its k would be given u"),
        (function(ca.SX, "xup", result="xdot"), "Give it under `ode`"),
        (scalars_in_another_order(), "order of its result is unclear"),
    ],
)
def test_a_function_whose_names_contradict_the_system_is_refused(lower, model, message):
    with pytest.raises(ValueError, match=message):
        system_of(lower(next=model, states="a b", parameters="k load"))


MATRICES = np.diag([0.9, 0.8, 0.7]), np.ones((3, 1)), [[0, 2, 0], [1, 0, 3]], np.zeros((2, 1))
LAGS = control.ss(*MATRICES, 0.5)
STATE = [1, 10, 100]
FIRST, SECOND = LAGS.output(0, STATE, [0])


@pytest.mark.parametrize("states", ["a b c", "x1 x2 x3", "x[i=0..2]", "x[i=0..1] v", "v w[i=1..2]"])
@pytest.mark.parametrize(
    ("stage", "value"),
    [
        ("y1 + 1000 * y2", FIRST + 1000 * SECOND),
        ("y[0] + 1000 * y [1]", FIRST + 1000 * SECOND),
        ("sum(y[j]^2, j=0..1) - y1", FIRST**2 + SECOND**2 - FIRST),
    ],
)
def test_outputs_are_python_controls_however_the_states_are_named(lower, states, stage, value):
    settings = lower(linear=LAGS, states=states, define={"data": stage}, cost={"stage": "data"})
    assert cost_at(settings, STATE) == value


def test_an_indexed_output_may_be_a_sensor_or_have_another_stem(lower):
    system = system_of(lower(linear=LAGS, states="a b c", sensors={"y[1]": 0.1, "b": 0.1}))
    values = dict(zip("abcu", [*STATE, 0], strict=True))
    assert evaluated(system, values, of=system.sensors) == [SECOND, 10]
    other = control.ss(*MATRICES, 0.5, outputs=["z[0]", "z[1]"])
    assert cost_at(lower(linear=other, states="a b c", cost={"stage": "z[1]"}), STATE) == SECOND


def test_the_systems_own_indexed_y_stays_its_own(lower):
    settings = lower(linear=LAGS, states="y[i=0..2]", cost={"stage": "y[1]"})
    assert cost_at(settings, STATE) == 10


def test_indexed_inputs_and_parameters_share_the_columns_of_b(lower):
    model = signal.StateSpace(0.5, [[1, 2, 3, 4]], 1, [[0, 5, 0, 6]], dt=0.5)
    system = system_of(lower(linear=model, states="x", inputs="u[i=1..2]", parameters="d[i=1..2]"))
    values = {"x": 2, "u1": 10, "u2": 100, "d1": 1000, "d2": 10000}
    assert evaluated(system, values) == {"x": 43211}
    assert evaluated(system, values, of=["y1"]) == [60502]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": "x1 x0 x2"}, r"put x\[0\] elsewhere"),
        ({"states": "x[i=1..3]"}, r"put x\[1\] elsewhere"),
        ({"linear": control.ss(*MATRICES, 0.5, states=["u", "b", "c"])}, "put u elsewhere"),
        ({"cost": {"stage": "y[2]"}}, r"no y_\[2\]"),
        ({"cost": {"stage": "y[0] - y0"}, "define": {"y0": 1}}, "could mean"),
    ],
)
def test_labels_that_contradict_the_system_are_refused(lower, change, message):
    with pytest.raises(ValueError, match=message):
        system_of(lower(**{"linear": LAGS, "states": "a b c"} | change))
