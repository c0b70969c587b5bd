"""IPOPT's second opinion, on problems whose optima are known in closed form."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import SCALAR, mpc_of

from manifold_mpc.policies.cross_check import cross_check, cross_check_warnings
from manifold_mpc.seeds import generator

BOUNDED = {"states": {"x": {"sample": [-1, 1], "bounds": [None, 0.2]}}}
# The minima of both are at u = -1 and u = 2. The cold guess u = 0 leads to the first.
WELLS = "(u + 1)^2 * (u - 2)^2"
EQUAL_WELLS = {"cost": {"stage": WELLS}}
TILT = "0.1 * (2 * (u + 1)^3 - 9 * (u + 1)^2)"  # stationary at both: 0 at -1, and -2.7 at 2
RIGHT_IS_BETTER = {"cost": {"stage": f"{WELLS} + {TILT}"}}
LEFT_IS_BETTER = {"cost": {"stage": f"{WELLS} - {TILT}"}}


def checked(change, x, policy, cost, seed=0):
    inputs = {f"u_{step}": value for step, value in enumerate(policy)}
    columns = {"x": x, **inputs, "cost": cost, "status": "solved", "step": 0}
    table = pd.DataFrame({"trajectory": np.arange(np.size(x)), **columns})
    with mpc_of(SCALAR | change) as mpc:
        return cross_check(table, mpc, generator(seed))


@pytest.mark.parametrize(
    ("change", "policy", "cost", "finding", "warning"),
    [
        pytest.param({}, [-0.5], 1.5, "agrees", None, id="optimal"),
        pytest.param({}, [-0.4], 1.5, "error", "disagrees", id="spoilt input"),
        pytest.param({}, [-0.5], 1.49, "error", "disagrees", id="spoilt cost"),
        pytest.param({}, [-0.4], 1.52, "error", "disagrees", id="suboptimal"),
        pytest.param({"horizon": 2}, [-0.6, 0.2], 1.6, "error", "disagrees", id="later input"),
        pytest.param(BOUNDED, [-0.5], 1.5, "error", "disagrees", id="infeasible"),
        pytest.param(EQUAL_WELLS, [2.0], 0.0, "tie", None, id="two optima"),
        pytest.param({"cost": {"stage": "x^2"}}, [3.0], 1.0, "tie", None, id="free input"),
        pytest.param(EQUAL_WELLS, [1.0], 4.0, "error", "disagrees", id="not stationary"),
        pytest.param(EQUAL_WELLS, [0.5], 5.0625, "error", "disagrees", id="local maximum"),
        pytest.param(RIGHT_IS_BETTER, [2.0], -2.7, "worse_optimum", None, id="global"),
        pytest.param(LEFT_IS_BETTER, [2.0], 2.7, "better_optimum", "solver.starts", id="local"),
        pytest.param(
            {"solver": {"max_iterations": 1}}, [-0.5], 1.5, "inconclusive", "failed", id="failure"
        ),
    ],
)
@pytest.mark.slow
def test_errors_are_told_from_ties_and_other_local_optima(change, policy, cost, finding, warning):
    record = json.loads(json.dumps(checked(change, 1.0, policy, cost)))
    assert [name for name, count in record["findings"].items() if count] == [finding]
    warnings = cross_check_warnings(record)
    assert [warning in each for each in warnings] == ([True] if warning else [])


def test_the_sample_is_small_and_depends_on_the_seed_alone():
    x = np.linspace(-1, 1, 1000)
    first, again, other = (checked({}, x, [0.1 - x / 2], 1.5 * x**2, seed) for seed in (0, 0, 1))
    assert first["samples"] == again["samples"] != other["samples"]
    assert first["sampled"] < 0.01 * len(x)
    assert first["max_input_difference"] == pytest.approx(0.1 / 10, rel=1e-4)


def test_a_spoilt_policy_is_warned_of_even_if_it_cannot_be_evaluated():
    unstable = {"next": {"x": "2 * x + u"}, "horizon": 100}  # without feedback, x reaches 1e30
    record = checked(unstable, 1.0, np.zeros(100), cost=2 + 5**0.5)  # the Riccati cost
    assert len(cross_check_warnings(record)) == 1
    assert "step 0 of policies.csv" in cross_check_warnings(record)[0]
