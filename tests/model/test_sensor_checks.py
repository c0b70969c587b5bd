"""What the model provides for an estimator: set points, observability and uncertain constants."""

import pytest
from export.deployment import TANKS
from helpers import system_of

from manifold_mpc.errors import UserError
from manifold_mpc.model.model import Model
from manifold_mpc.model.set_points import set_points


@pytest.mark.parametrize(
    ("stage", "expected"),
    [
        ("4 * (b - r)^2 + 0.1 * (u - r)^2", 3 - 5),
        ("2 * ((r - a - b)^2 / 3 + a^2)", 2 + 3 - 5),
        ("(a - r)^2 + (b - r)^2", None),
        ("max(0, 2 - step) * (b - r)^2", 3 - 5),
        ("r * b^2", None),
    ],
)
def test_set_points_are_read_from_the_cost(stage, expected):
    model = Model(system_of(TANKS | {"cost": {"stage": stage}}))
    found = [float(model.function("e", e)([2, 3], 0, [5, 0])) for e in set_points(model).values()]
    assert found == pytest.approx([] if expected is None else [expected])


TWO = {"parameters": {"d": {"sample": [-1, 1]}, "e": {"sample": [-1, 1]}}, "linear": None}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            TWO | {"ode": {"a": "u - a", "b": "a"}, "sensors": ["a"], "estimate": []},
            r"sensors \(a\) cannot reveal b\.",
        ),
        ({"sensors": ["b", "u"]}, "u is an input"),
        (
            TWO | {"ode": {"a": "u + d + e - a", "b": "a - b"}, "estimate": ["d", "e"]},
            r"reveal d, e\.",
        ),
        (TWO | {"ode": {"a": "u + d - a", "b": "a - b"}, "estimate": ["d", "e"]}, r"reveal e\."),
        ({"sensors": ["y"], "define": {"y": "a - b"}}, r"cannot reveal a, b, d\."),
        ({"sensors": ["b", "k"], "define": {"k": 1}}, "it is a constant"),
        ({"estimate": ["k"], "define": {"k": 1}}, "move k from `define`"),
        ({"sensors": ["c"]}, "unknown state or definition"),
        ({"estimate": ["r"]}, "unknown parameter"),
        ({"uncertain": {"k": [1, 2]}}, "unknown constant"),
        ({"uncertain": {"k": [1, 2]}, "define": {"k": 1.5}}, "no sensor uses it"),
        ({"uncertain": {"k": [1, 2]}, "define": {"k": 5}}, "own value, 5, is not in this range"),
        ({"uncertain": {"k": [1, 2]}, "define": {"k": "a"}}, "it varies"),
        ({"set_point_changes": 1, "references": {}, "cost": {"stage": "b^2"}}, "no `references`"),
    ],
)
def test_what_cannot_be_known_is_refused_by_name(change, message):
    with pytest.raises(UserError, match=message):
        system_of(TANKS | change)


def test_what_the_sensors_reveal_does_not_depend_on_units():
    states = {"a": {"sample": [-2e-6, 2e-6]}, "b": {"sample": [-1e5, 3e5]}}
    ode = {"a": "1e-3 * (-a + 1e-6 * (u + d))", "b": "10 * (1e11 * a - b)"}
    assert system_of(TANKS | {"states": states, "linear": None, "ode": ode}).estimates


def test_an_uncertain_constant_may_stand_in_a_matrix():
    linear = {"A": [["-1 / tau", 0], [0.5, -0.5]], "B": [["2 / tau"], [0]], "E": [[1], [0]]}
    change = {"define": {"tau": 2}, "uncertain": {"tau": ["tau / 2", 3]}}
    true = Model(system_of(TANKS | change | {"linear": linear | {"continuous": True}}).true_plant())
    assert true.dynamics([1, 2], 3, [0, 0.5, 4]).full().ravel() == pytest.approx([1.75, -0.5])
