"""Lists and matrices under `define`, against the same models in NumPy."""

import json

import jsonschema
import numpy as np
import pytest
from helpers import ROOT, system_of

from manifold_mpc.errors import UserError
from manifold_mpc.model.model import Model

PLANT = {
    "states": {"x[i=0..2]": {"sample": [0, 1]}},
    "inputs": {"u": {"bounds": [-3, 3]}},
    "define": {"k": [1, 2, 3]},
    "next": {"x[i]": "u - k[i] * x[i]"},
    "horizon": 2,
    "cost": {"stage": "x[0]^2 + u^2"},
}
X, U = np.array([2.0, 3.0, 5.0]), 7.0
A = np.array([[0.1, 0.2, 0.3], [0.0, 0.4, 0.5], [-0.6, 0.0, 0.7]])


def next_state(problem, parameters=()):
    return Model(problem).dynamics(X, U, parameters).full().ravel()


@pytest.mark.parametrize(
    ("define", "equation", "expected"),
    [
        ({"k": [1, 2, 3]}, "u - k[i] * x[i]", U - X * [1, 2, 3]),
        ({"k": ["2 * c", "k[0] + 1", "x[0] * u"], "c": 2}, "k[i] + u", np.array([4, 5, 14]) + U),
        ({"k[i=1..3]": [4, 5, "i^2"]}, "k[i+1] * u", np.array([4, 5, 9]) * U),
        ({"k": [1, 2, 3], "k[1]": 8, "k[-1]": 9}, "k[i-1] * u", np.array([9, 1, 8]) * U),
        ({"to": [2, 0, 0], "to[2]": 1}, "x[to[i]] + u", X[[2, 0, 1]] + U),
        ({}, "x[mod(i - 1, 3)] + u", np.roll(X, 1) + U),
        ({"A": A.tolist()}, "sum(A[i, j] * x[j], j=0..2) + u", A @ X + U),
        ({"A": A.tolist()}, "sum(A[j][i] * x[j], j=0..2) + u", A.T @ X + U),
        ({"A": A.tolist(), "A[1, 0]": 4}, "A[i, 0] * u", np.array([0.1, 4, -0.6]) * U),
    ],
)
def test_elements_in_equations(define, equation, expected):
    system = system_of(PLANT | {"define": define, "next": {"x[i]": equation}})
    assert next_state(system) == pytest.approx(expected)


def test_elements_where_numbers_go():
    system = system_of(PLANT | {"states": {"x[i=0..2]": {"sample": ["-k[i]", "k[i]"]}}})
    assert [each.sample for each in system.states.values()] == [(-1, 1), (-2, 2), (-3, 3)]


def test_the_schema_accepts_lists():
    schema = json.loads((ROOT / "config.schema.json").read_text())
    validator = jsonschema.Draft202012Validator(schema)
    assert validator.is_valid({"systems": {"s": {"define": {"k": [1, "2 * c"], "A": A.tolist()}}}})
    assert not validator.is_valid({"systems": {"s": {"define": {"k": [{"a": 1}]}}}})


def test_uncertain_elements():
    system = system_of(PLANT | {"uncertain": {"k[i=1..2]": ["k[i] / 2", "k[i] * 2"]}})
    assert system.uncertain == {"k1": (1, 4), "k2": (1.5, 6)}
    assert next_state(system.true_plant(), [4, 6]) == pytest.approx(U - X * [1, 4, 6])


def test_a_linear_model_of_uncertain_elements():
    system = system_of(
        PLANT
        | {
            "define": {"k": [1, 2, 3], "M": A.tolist()},
            "next": None,
            "linear": {"A": "M", "B": [["k[0]"], [0], ["k[2]"]]},
            "uncertain": {"M[1, 0]": [0, 1]},
        }
    )
    nominal = A @ X + np.array([1, 0, 3]) * U
    assert next_state(system) == pytest.approx(nominal)
    assert next_state(system.true_plant(), [0.5]) == pytest.approx(nominal + np.array([0, 1, 0]))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"define": {"k": [1, 2]}}, r"no k\[2\]. The elements of k go from k\[0\] to k\[1\]"),
        ({"define": {"k": [1, 2], "k2": 3}}, r"there is no k\[2\]"),
        ({"define": {"k": [1, 2, 3], "k1": 5}}, "one of its elements is called k1"),
        ({"define": {"k": []}}, "the list is empty"),
        ({"define": {"k": [1, None, 3]}}, "define.k: expected a number"),
        ({"define": {"k": [[1, 2], [3]]}}, "rows differ in length"),
        ({"define": {"k": [[[1]]]}}, "nest no deeper"),
        ({"define": {"k": A.tolist()}}, r"go from k\[0, 0\] to k\[2, 2\]"),
        ({"define": {"k[i=0..2]": [1, 2]}}, "names 3 element.s., but the list has 2"),
        ({"next": {"x[i]": "k * x[i] + u"}}, r"k is a list. Name one element, as in `k\[0\]`"),
        ({"next": {"x[i]": "x[i, 0] + u"}}, "x takes one index"),
        ({"uncertain": {"k": [1, 2]}}, "k is a list"),
        ({"uncertain": {"k[3]": [1, 2]}}, r"there is no k\[3\]"),
    ],
)
def test_mistakes_are_named(change, words):
    with pytest.raises(UserError, match=words):
        system_of(PLANT | change)
