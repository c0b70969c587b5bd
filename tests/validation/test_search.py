"""The search beyond the test set: many more random initial states, and the optimizer."""

import numpy as np
import pytest
from helpers import DATA, SCALAR
from verdicts import consistent, start_of, validate, validator_of

import manifold_mpc
from manifold_mpc.config.evaluation import Goal
from manifold_mpc.export.verification.native import with_shared_code
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.layers import Affine, Relu
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.validation.nominal.falsification import falsify
from manifold_mpc.validation.runs.baseline import MPCBaseline

pytestmark = pytest.mark.slow

# x+ = x + u with x <= 0.5 and |u| <= 0.45, which is infeasible from above 0.95.
BOUNDED = SCALAR | {
    "states": {"x": {"sample": [-1, 0.96], "bounds": [None, 0.5]}},
    "inputs": {"u": {"bounds": [-0.45, 0.45]}},
}


@pytest.fixture(scope="module")
def bounded():
    return validator_of(BOUNDED, worst_cost_ratio=1e6, cost_ratio=1e6)


def in_c(validator, controller):
    native = with_shared_code(controller)
    return consistent(validator.validate(controller, controller.parts.interface, native).verdict)


def with_spike(validator, *, at, width, height):
    """u = -x / 2, plus a triangle that no optimizer has a slope towards."""
    corners = Affine(np.ones((1, 4)), np.array([9, width - at, -at, -width - at]))
    slopes = np.array([[-0.5], *np.array([[1], [-2], [1]]) * height / width])
    interface = validator.view.interface(1, validator.mpc.model.box)
    return Controller([corners, Relu(), Affine(slopes, np.array([4.5]))], interface, {})


def test_a_pass_states_the_bound_from_a_hundred_thousand_initial_states(bounded):
    verdict = in_c(bounded, with_spike(bounded, at=0, width=1, height=0))
    assert (verdict.verdict, verdict.starts, verdict.limits_starts >= 100_000) == ("pass", 2000, 1)
    assert verdict.limits_bound == pytest.approx(0.01 ** (1 / verdict.limits_starts), abs=1e-9)
    assert verdict.excluded == pytest.approx(verdict.limits_starts * 0.01 / 1.95, rel=0.15)
    assert f"{verdict.limits_starts:,} random initial states" in verdict.reason
    assert "99.995%" in verdict.reason


def test_a_violation_from_one_initial_state_in_twenty_thousand_is_found(bounded):
    """Only the middle third of the spike takes x from 0.31 to above 0.5."""
    law = with_spike(bounded, at=0.31, width=1.5e-4, height=0.5175)
    assert not (np.abs(bounded.test_set.points - 0.31) < 1.5e-4).any()
    verdict = in_c(bounded, law)
    assert (verdict.verdict, verdict.faults) == ("fail", ["overstep"])
    assert start_of(verdict)[0] == pytest.approx(0.31, abs=5.1e-5)


def test_the_optimizer_finds_a_violation_in_a_corner_without_a_compiler():
    """x+ = 0.5001 (x + y + z) / 3 + 0.001 passes 0.5005 in a billionth of the box."""
    box = {name: {"sample": [-1, 1]} for name in "yz"}
    states = {"x": {"sample": [-1, 1], "bounds": [None, 0.5]}}
    settings = SCALAR | {"states": states, "parameters": box}
    validator = validator_of(settings, steps=12, worst_cost_ratio=1e6, cost_ratio=1e6)
    verdict = validate(validator, lambda v: 0.5001 * v.mean(1, keepdims=True) + 1e-3 - v[:, :1])
    assert verdict.faults == ["overstep"]
    assert start_of(verdict) == pytest.approx([1, 1, 1], abs=0.004)


def test_the_optimizer_finds_a_costly_sliver_beside_a_constraint():
    """This network brakes too hard where the cart can just stop, with its set point at the wall."""
    axis = {
        "states": {
            "p": {"sample": [-1, 1], "bounds": [-1, 1]},
            "v": {"sample": [-0.5, 0.5], "bounds": [-0.5, 0.5]},
        },
        "references": {"r": {"sample": [-0.95, 0.95]}},
        "inputs": {"f": {"bounds": [-1, 1]}},
        "linear": {"A": [[1, 0.2], [0, 1]], "B": [[0.02], [0.2]]},
        "dt": 0.2,
        "horizon": 12,
        "cost": {"stage": "(p - r)^2 + 0.05 * v^2 + 0.02 * f^2"},
    }
    verdict = in_c(validator_of(axis), manifold_mpc.load(DATA / "thin_corner.npz"))
    assert (verdict.verdict, verdict.faults, verdict.share) == ("fail", ["worst"], 1)
    assert np.abs(start_of(verdict)) == pytest.approx([0.96, 0.27, 0.95], abs=0.06)


def test_a_miss_of_the_cost_hides_no_violation():
    """The MPC violates the soft bound itself from above 0.4, and those runs look worst."""
    soft = {"states": {"x": {"sample": [-1, 0.45], "bounds": [None, 0.2], "soft": 1e-3}}}
    validator = validator_of(SCALAR | soft, 300, 5)
    baseline = MPCBaseline(validator.mpc, validator.test_set, 40, Goal(worst_cost_ratio=1.01))

    def law(x):
        return np.where((x > 0.37) & (x < 0.39), 0.201 - x, np.where(x < 0, -0.45 * x, -x / 2))

    loop = NominalLoop(baseline.evaluator, law, validator.view, validator.mpc.model.box)
    found = falsify(loop, baseline, stop_at=Goal()).comparison
    assert found.max_violation.max() == pytest.approx(0.001 / 0.2, rel=1e-3)
