"""Indexed names and sums, against the same models in NumPy."""

import numpy as np
import pytest
from helpers import ROOT, rod, system_of

from manifold_mpc.config.reading.loading import from_files
from manifold_mpc.errors import UserError
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.model import Model
from manifold_mpc.pipeline.validation import validate

CHAIN = {
    "states": {"x[i=0..2]": {"sample": [0, 1]}},
    "inputs": {"u": {"bounds": [-1, 1]}},
    "define": {"x[-1]": "u"},
    "next": {"x[i]": "x[i-1]"},
    "horizon": 2,
    "cost": {"stage": "sum(x[j]^2, j=0..2)"},
}
RNG = np.random.default_rng(0)


def stage_cost(model, x, u, p=()):
    rows = [np.array([each], float) for each in (x, u, p)]
    return rowwise(model.function("stage", model.stage_cost), *rows).item()


@pytest.mark.parametrize("n", [20, 60])
def test_the_rod_on_any_grid(n):
    model, t, z = Model(system_of(rod(n))), RNG.random(n), (np.arange(n) + 0.5) / n
    heating = 4 * (0.2 * np.exp(-(((z - 0.25) / 0.08) ** 2)) + np.exp(-(((z - 0.72) / 0.08) ** 2)))
    right = 0.05 * n**2 * np.diff(np.pad(t, 1, "edge"), 2) + heating
    right -= 0.3 * t + 0.05 * ((1 + t) ** 4 - 1)
    assert list(model.problem.states) == [f"T{i}" for i in range(n)]
    assert model.dynamics(t, [0.2, 1], 0.5).full().ravel() == pytest.approx(right)
    middle = np.mean((t[(z > 0.35) & (z < 0.65)] - 0.5) ** 2)
    assert stage_cost(model, t, [0.2, 1], [0.5]) == pytest.approx(middle + 0.0104)


def test_the_tubular_reactor_balances_its_heat():
    """Reaction turns C into half as much T, so it drops out of the sum C / 2 + T."""
    model = Model(validate(from_files([ROOT / "examples/tubular.yaml"])).systems["tubular"])
    c, t = RNG.random(20), 0.1 * RNG.random(20)
    rates = model.dynamics(np.append(c, t), [0.02, 0.06], 0.7).full().reshape(2, 20)
    s = c / 2 + t
    flows = (0.05 * 20 + 1) * (0.5 - s[0]) + s[0] - s[-1] + 5 * (0.04 - t.mean())
    assert np.mean(rates[0] / 2 + rates[1]) == pytest.approx(flows)


def test_a_single_member_overrides_its_range_and_keeps_its_place():
    states = CHAIN["states"] | {"x[1]": {"bounds": [None, 2]}}
    system = system_of(CHAIN | {"states": states, "next": {"x[i]": "x[i-1]", "x[2]": "7"}})
    assert [each.bounds[1] for each in system.states.values()] == [None, 2, None]
    assert Model(system).dynamics([1, 2, 3], 9, []).full().ravel().tolist() == [9, 1, 7]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("sum(sum(x[j] * x[k], k=j..2), j=0..2)", 1 + 2 + 3 + 4 + 6 + 9),
        ("2 * sum(j - x[j], j=0..2)^2", 18),
        ("sum(j^2, j=-2..-1) + x[2 - 1]", 7),
        ("sum(max(x[e], 1e-1 * 25), e=0..2)", 8),
    ],
)
def test_sums(text, value):
    model = Model(system_of(CHAIN | {"cost": {"stage": f"{text} + u^2"}}))
    assert stage_cost(model, [1, 2, 3], [0]) == pytest.approx(value)


def test_constraints_and_lists_over_a_range():
    more = {
        "constraints": [{"expression": "x[i] - x[i-1] <= 2 for i=1..2", "soft": 5}],
        "parametrizations": {"all": ["x"], "some": ["x[1..2]"]},
    }
    system = system_of(CHAIN | more)
    assert [(each.expression.strip(), each.soft) for each in system.constraints] == [
        ("x1 - x0 <= 2", 5),
        ("x2 - x1 <= 2", 5),
    ]
    assert system.views == {"all": ["x0", "x1", "x2"], "some": ["x1", "x2"]}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"next": {"x[i]": "x[i+1]"}}, r"there is no x\[3\]"),
        ({"next": {"x[i]": "x[i/2]"}}, "not a whole number"),
        ({"next": {"x[i=0..1]": "u", "x[i=1..2]": "u"}}, "x1 a second time"),
        ({"states": {"x[i]": {"sample": [0, 1]}}}, "give the range of i"),
        ({"states": {"x[0:3]": {"sample": [0, 1]}}}, "two points"),
        ({"states": {"x[i=0..99999]": {"sample": [0, 1]}}}, "between 1 and 5,000"),
        ({"cost": {"stage": "sum(x[u], u=0..2)"}}, "name of something else"),
        ({"cost": {"stage": "sum(x)"}}, "write a sum as"),
    ],
)
def test_mistakes_are_named(change, words):
    with pytest.raises(UserError, match=words):
        system_of(CHAIN | change)
