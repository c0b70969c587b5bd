"""Every operation of a model runs without CasADi: in NumPy, in C, and on AVR."""

import ctypes
import shutil

import casadi as ca
import numpy as np
import pytest
from export.deployment import (
    STRICT,
    InC,
    deployed,
    with_projection,
)
from helpers import SCALAR, call, system_of

from manifold_mpc.config.language.expressions import FUNCTIONS, parse
from manifold_mpc.errors import UserError
from manifold_mpc.export.c.source import generate_c, write_c
from manifold_mpc.export.c.tape import render_math_functions, render_tape
from manifold_mpc.files import read_arrays
from manifold_mpc.model.symbols import evaluate
from manifold_mpc.synthesis.tapes import record

A, B = ca.SX.sym("a"), ca.SX.sym("b")
POINTS = np.array(
    [[0.3, 0.7], [-0.65, 0.3], [1e-4, 2], [0.99, -0.4], [1.7, 0.6], [-3.5, 1], [2.5, 1], [9, -2.1]]
)
TOLERANCE = 1e-6  # CasADi's own erfinv is no more exact, and neither is a double on AVR
needs_avr = pytest.mark.skipif(not shutil.which("avr-gcc"), reason="needs avr-gcc")


def of_the_language(a="a", b="b"):
    return [f"{name}({', '.join([a, b][:count])})" for name, count in FUNCTIONS.items()]


def every_operation():
    """The language's functions, those that only a Python model has, and the derivatives of all."""
    values = [evaluate(parse(text), {"a": A, "b": B}) for text in [*of_the_language(), "a^b"]]
    unary = "asinh acosh atanh log1p expm1 floor ceil erfinv logic_not"
    binary = "hypot fmod remainder copysign lt le eq ne logic_and logic_or"
    values += [getattr(ca, name)(A) for name in unary.split()]
    values += [getattr(ca, name)(A, B) for name in binary.split()]
    column = ca.vertcat(*values, 1 / A, ca.if_else(A < 0, np.nan, A))
    return ca.densify(ca.vertcat(column, ca.vec(ca.jacobian(column, ca.vertcat(A, B)))))


@pytest.fixture(scope="module")
def operations():
    """Their tape, its C, and CasADi's values."""
    values, inputs = every_operation(), ca.vertcat(A, B)
    tape = record(values, inputs)
    body = render_tape("t", tape, ["x[0]", "x[1]"], [f"out[{i}]" for i in range(values.numel())])
    source = "#include <math.h>\n" + render_math_functions("t", [tape])
    source += f"void run(const double *x, double *out)\n{{\n{body}}}\n"
    return tape, source, ca.Function("f", [inputs], [values])(POINTS.T).full().T


def test_numpy_agrees_with_casadi(operations):
    tape, _, expected = operations
    assert tape(POINTS) == pytest.approx(expected, rel=TOLERANCE, nan_ok=True)


@pytest.mark.parametrize("flags", [[], ["-D__AVR__"]])
def test_c_agrees_with_casadi_with_and_without_a_whole_libm(tmp_path, operations, flags):
    _, source, expected = operations
    (tmp_path / "t.c").write_text(source)
    call("cc", *STRICT, *flags, "-shared", "-fPIC", "t.c", "-o", "t.so", "-lm", cwd=tmp_path)
    found = np.zeros(expected.shape)
    for point, row in zip(POINTS, found, strict=True):
        ctypes.CDLL(str(tmp_path / "t.so")).run(point.ctypes, row.ctypes)
    assert found == pytest.approx(expected, rel=TOLERANCE, nan_ok=True)


def test_c_in_float_agrees_with_casadi_and_promotes_nothing(tmp_path, operations):
    tape, _, expected = operations
    outputs = [f"out[{i}]" for i in range(expected.shape[1])]
    body = render_tape("t", tape, ["x[0]", "x[1]"], outputs, "float")
    source = "#include <math.h>\n" + render_math_functions("t", [tape])
    (tmp_path / "t.c").write_text(f"{source}void run(const float *x, float *out)\n{{\n{body}}}\n")
    flags = [*STRICT, "-Wdouble-promotion", "-Wfloat-conversion", "-shared", "-fPIC"]
    call("cc", *flags, "t.c", "-o", "t.so", "-lm", cwd=tmp_path)
    found = np.zeros(expected.shape[1], "f4")
    ctypes.CDLL(str(tmp_path / "t.so")).run(POINTS[0].astype("f4").ctypes, found.ctypes)
    assert found == pytest.approx(expected[0], rel=1e-5, nan_ok=True)


def link_for_avr(folder, *files):
    call("avr-gcc", "-mmcu=atmega2560", "-Os", *STRICT, *files, "-lm", cwd=folder)
    return call("avr-nm", "a.out", cwd=folder)


@needs_avr
def test_every_operation_links_on_avr(tmp_path, operations):
    (tmp_path / "t.c").write_text(operations[1] + "int main(void) { return 0; }\n")
    assert " T run" in link_for_avr(tmp_path, "t.c")


@pytest.fixture(scope="module")
def estimator(tmp_path_factory):
    """A model with each function of the language, whose law is its estimate of x."""
    folder = tmp_path_factory.mktemp("functions")
    terms = " + ".join(of_the_language("0.5 + x / 9", "0.7"))
    settings = SCALAR | {"next": {"x": f"x / 2 + u + ({terms}) / 99"}}
    settings |= {"define": {"y": "erf(x)"}, "sensors": ["y"]}
    return folder, deployed(folder, settings, [1])


@pytest.mark.parametrize("function", "log1p expm1 asinh acosh atanh erf erfinv".split())
def test_a_math_function_comes_with_those_that_it_calls(tmp_path, function):
    tape = record(getattr(ca, function)(A), A)
    source = "#include <math.h>\n" + render_math_functions("t", [tape])
    source += f"void run(double x, double *y)\n{{\n{render_tape('t', tape, ['x'], ['*y'])}}}\n"
    (tmp_path / "t.c").write_text(source)
    assert call("cc", *STRICT, "-D__AVR__", "-c", "t.c", cwd=tmp_path) == ""


def test_an_estimator_may_use_every_function(estimator):
    folder, controller = estimator
    for loop in (controller.start(), InC(folder)):
        assert loop([0.5204998778])[0] == pytest.approx(0.5, abs=1e-5)  # erf(0.5)


def test_a_projected_constraint_may_use_every_function(tmp_path):
    limit = f"({' + '.join(of_the_language('0.5 + x / 9', '0.7'))}) / 99"
    settings = SCALAR | {"constraints": [{"expression": f"u <= {limit}"}]}
    controller, calls, _ = with_projection(tmp_path, settings, [[2]], np.array([[0.5], [1.0]]))
    expected = np.array([[float(evaluate(parse(limit), {"x": ca.SX(x)}))] for x in (0.5, 1)])
    assert controller([[0.5], [1]]) == pytest.approx(expected, abs=1e-6)
    assert calls.inputs == pytest.approx(expected, abs=1e-5)
    assert read_arrays(tmp_path / "controller.npz")[0]["format_version"] == 5


@needs_avr
@pytest.mark.parametrize("precision", ["float", "double"])
def test_an_estimator_links_on_avr(tmp_path, estimator, precision):
    _, controller = estimator
    region = controller.parts.interface.region
    code = generate_c("plant", controller, region, estimator_precision=precision)
    write_c(code, tmp_path / "controller")
    main = '#include "controller.h"\nint main(void) { return plant_self_test(); }\n'
    (tmp_path / "main.c").write_text(main)
    assert " T plant_step" in link_for_avr(tmp_path, "main.c", "controller.c")


@pytest.mark.parametrize("kind", ["bspline", "linear"])
@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"next": {"x": "x + u + curve"}, "sensors": ["x"]}, "next.x"),
        ({"sensors": ["curve"]}, "sensors.curve"),
        ({"sensors": ["x"], "parametrizations": {"seen": ["curve"]}}, "parametrizations.seen"),
    ],
)
def test_an_interpolant_that_the_estimator_needs_is_refused_by_name(tmp_path, kind, change, key):
    (tmp_path / "plant.py").write_text(
        "import casadi\ndef model(v):\n"
        f"    valve = casadi.interpolant('valve', '{kind}', [[-2, -1, 0, 1, 2]], [0, 1, 3, 4, 6])\n"
        "    return {'curve': valve(v['x'])}\n"
    )
    settings = SCALAR | {"python": f"{tmp_path}/plant.py:model"}
    assert system_of(settings | {"cost": {"stage": "curve^2 + u^2"}, "sensors": ["x"]}).estimates
    with pytest.raises(UserError, match=f"{key}.*the CasADi function 'valve'"):
        system_of(settings | change)
