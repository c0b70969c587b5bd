import math

import casadi as ca
import pytest
from hypothesis import given
from hypothesis import strategies as st

from manifold_mpc.config.language import constants
from manifold_mpc.config.language.expressions import (
    MAX_DEPTH,
    MAX_LENGTH,
    check_calls,
    parse,
    parse_constraint,
)
from manifold_mpc.errors import UserError
from manifold_mpc.model.symbols import evaluate


def value(text, **scope):
    return float(evaluate(parse(text), {name: ca.SX(v) for name, v in scope.items()}))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + x^2 * 3", 13),
        ("-x^2", -4),
        ("x^-1", 0.5),
        ("x^3^2", 512),
        ("x**3 - -.5", 8.5),
        ("1e-3 * 2.E3", 2),
        ("8 / x / x - 1 - 1", 0),
        ("max(x, 3) + abs(-x) + atan2(0, 1)", 5),
        ("9^9^9^9", math.inf),
    ],
)
def test_precedence(text, expected):
    assert value(text, x=2) == expected


@pytest.mark.parametrize(
    ("a", "b", "expected"), [(7, 3, 1), (-7, 3, 2), (7, -3, -2), (-7, -3, -1), (-0.5, 2, 1.5)]
)
def test_mod_has_the_sign_of_its_divisor(a, b, expected):
    assert value("mod(a, b)", a=a, b=b) == expected
    assert constants.number(f"mod({a}, {b})") == expected


def test_names_that_other_languages_reserve():
    assert (
        value("lambda * E + gamma - NO + exp(0) * exp", **{"lambda": 2}, E=3, gamma=4, NO=1, exp=7)
        == 16
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "found '_'"),
        ("x.real", "found '.'"),
        ("2 x", "expected an operator"),
        ("(x", "found the end"),
        ("", "found the end"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("max(x)", "takes 2"),
        ("x < 1", "expected an operator"),
        ("x+" * MAX_LENGTH, "limit"),
        ("(" * 2000 + "x" + ")" * 2000, "nested"),
        ("-" * 2000 + "x", "nested"),
    ],
    ids=range(11),
)
def test_refusals(text, message):
    with pytest.raises(UserError, match=message):
        check_calls(parse(text), tables={})


def test_the_limits_themselves_are_accepted():
    assert value("abs(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH, x=-2) == 2
    assert value("+".join(["x"] * (MAX_LENGTH // 2)), x=2) == MAX_LENGTH


def test_a_chain_of_comparisons():
    parts = parse_constraint("5 >= x > 1")
    assert [float(evaluate(part.excess, {"x": ca.SX(2)})) for part in parts] == [-3, -1]


def _joined(children):
    return st.one_of(
        st.tuples(children, st.sampled_from("+-*"), children).map(" ".join),
        children.map("({})".format),
        children.map("-{}".format),
        children.map("tanh({})^2".format),
    )


@given(st.recursive(st.sampled_from(["x", "y", "2", ".5", "3e-1"]), _joined, max_leaves=15))
def test_values_agree_with_python(text):
    expected = eval(text.replace("^", "**"), {"x": 1.3, "y": -0.7, "tanh": math.tanh})
    assert value(text, x=1.3, y=-0.7) == pytest.approx(expected, abs=1e-9)


@given(st.text(max_size=30) | st.text("x1.e+-*/^(), ", max_size=12))
@pytest.mark.slow
def test_any_text_is_refused_cleanly_or_gives_one_value(text):
    try:
        check_calls(program := parse(text), tables={})
    except UserError:
        return
    scope = {name: ca.SX(1.5) for kind, name in program if kind == "name"}
    assert evaluate(program, scope).is_scalar()
