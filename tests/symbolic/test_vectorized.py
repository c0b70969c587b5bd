"""The compiled C for several rows at once, against CasADi's interpreter."""

import itertools

import casadi as ca
import numpy as np
from scipy.special import erfinv

from manifold_mpc.symbolic.operations import NAMES
from manifold_mpc.symbolic.vectorized import vectorized

VALUES = [-2.5, -1.0, -0.3, 0.0, 0.5, 0.999, 1.0, 1.5, 2.0, 7.25, np.inf, np.nan]


def test_every_operation_of_a_tape_compiles_and_equals_the_interpreter():
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    binary = "ADD SUB MUL DIV LT LE EQ NE AND OR IF_ELSE_ZERO POW CONSTPOW ATAN2 FMIN FMAX HYPOT"
    binary = {getattr(ca, f"OP_{name}") for name in f"{binary} FMOD COPYSIGN REMAINDER".split()}
    values = [ca.SX.binary(op, a, b) if op in binary else ca.SX.unary(op, a) for op in NAMES]
    function = ca.Function(
        "all", [a, b], [ca.vertcat(*values, a**2.5, a * ca.inf, -ca.inf, np.nan)]
    )
    used = {function.instruction_id(k) for k in range(function.n_instructions())}
    assert used >= set(NAMES) - {ca.OP_TWICE}  # which CasADi may write as a product

    first, second = np.array(list(itertools.product(VALUES, repeat=2))).T.copy()
    found = np.empty((len(first), function.nnz_out(0)))
    vectorized(function)(len(first), first, second, found)
    expected = function.map(len(first))(first[None], second[None]).full().T
    np.testing.assert_allclose(found, expected, rtol=1e-10)  # the accuracy of CasADi's erfinv
    exact = np.delete(np.arange(found.shape[1]), list(NAMES).index(ca.OP_ERFINV))
    np.testing.assert_allclose(found[:, exact], expected[:, exact], rtol=1e-14, atol=1e-15)


def test_the_inverse_error_function_keeps_its_digits_near_zero_and_one():
    y = ca.SX.sym("y")
    values = np.array([1e-30, -1e-9, 0.01, 0.3, -0.6, 0.9, 1 - 1e-9, 1e-15 - 1])
    found = np.empty(8)
    vectorized(ca.Function("f", [y], [ca.erfinv(y)]))(8, values, found)
    np.testing.assert_allclose(found, erfinv(values), rtol=1e-14)


def test_vectorized_code_equals_the_interpreter_on_a_gradient():
    a, b = ca.SX.sym("a", 2), ca.SX.sym("b")
    value = ca.fmin(a[0], ca.inf) * ca.fmax(ca.sqrt(a[1]), b) / ca.atan2(b, 3) + ca.fabs(b) ** 1.5
    value += ca.if_else(ca.logic_and(a[0] < b, b <= 0), ca.exp(-b), ca.sign(b) / a[1] ** 2)
    function = ca.Function("f", [a, b], [ca.vertcat(value, ca.gradient(value, b))])
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((64, 2)), rng.standard_normal((64, 1))
    found = np.empty((64, 2))
    vectorized(function)(64, *rows, found)
    expected = function.map(64)(*[each.T for each in rows]).full().T
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=1e-15)
