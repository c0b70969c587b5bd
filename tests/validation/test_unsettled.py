"""The verdict on plants that never settle: slow modes, batches and orbits."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from helpers import SCALAR, mpc_of, system_of
from verdicts import RobustValidation, start_of, validate, validator_of

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.export.verification.native import with_shared_code
from manifold_mpc.features.view import View
from manifold_mpc.pipeline.batch_process import suggest_duration
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.layers import Affine
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.long_runs import orbits
from manifold_mpc.simulation.mpc_rollouts import MPCSimulator
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.training.data.visited_states import before_late_violations
from manifold_mpc.validation.runs.coverage import coverage
from manifold_mpc.validation.runs.drift_region import with_drift_region

# The MPC is u = -x / 2. Whatever it does, z goes to 10 with a time constant of 500 steps, unless x
# has an offset: that of x = 0.02 takes z to 12.
SLOW = SCALAR | {
    "states": {"x": {"sample": [-1, 1]}, "z": {"sample": [0, 1], "bounds": [None, 11]}},
    "next": {"x": "x + u", "z": "z + (10 - z) / 500 + 0.2 * x"},
}


def law_of_x(law):
    return lambda seen: law(seen[:, :1], seen[:, 1:])


@pytest.fixture(scope="module")
def slow():
    return validator_of(SLOW, starts=60, sample=3)


@pytest.mark.slow
def test_runs_end_with_the_transient_and_the_drift_is_followed(slow):
    test_set = slow.test_set
    assert test_set.run_steps.max() <= 60
    assert test_set.slow_states.tolist() == [[False, True]] * 3
    assert test_set.late_points[:, 1].max() == pytest.approx(10, abs=0.05)
    verdict = validate(slow, law_of_x(lambda x, z: -x / 2))
    assert (verdict.faults, verdict.starts) == ([], 60)
    assert "slow drift in `z`" in coverage(slow.mpc.model.problem, test_set, verdict.steps)


@pytest.mark.slow
def test_the_region_reaches_as_far_as_the_drift(slow):
    @dataclass
    class Data:
        interface: Interface

    data = Data(slow.view.interface(1, slow.mpc.model.box))
    region = with_drift_region(data, slow.view, slow.test_set).interface.region
    assert region == pytest.approx(np.array([[-1, 0], [1, 10]]), abs=0.05)


@pytest.mark.slow
def test_a_slow_drift_into_a_constraint_is_caught(slow):
    """An offset of 0.011 takes z to 11.1, and past 11 only after 2,000 steps."""
    any_cost = replace(slow, goal=Goal(cost_ratio=1e6, worst_cost_ratio=1e6))
    assert validate(any_cost, law_of_x(lambda x, z: (0.011 - x) / 2)).faults == ["overstep"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("late_law", "fault"),
    [
        (lambda x: -x / 2 - 0.05, "worst"),
        (lambda x: -x / 2 - np.clip(2 * x + 1e-4, -0.003, 0.003), "restless"),
    ],
    ids=["offset", "cycle"],
)
def test_a_fault_far_along_the_drift_is_caught(slow, late_law, fault):
    verdict = validate(slow, law_of_x(lambda x, z: np.where(z > 8, late_law(x), -x / 2)))
    assert fault in verdict.faults


BATCH = SCALAR | {
    "states": {"x": {"sample": [-1, 1]}, "t": {"sample": [0, 0.5]}},
    "next": {"x": "x + u", "t": "t + 1"},
    "cost": {"stage": "x^2 + u^2 - t", "terminal": "x^2"},
}


@pytest.mark.slow
@pytest.mark.parametrize(("goes_wrong", "faults"), [(12, []), (10, ["overstep"])])
def test_a_batch_is_validated_for_its_duration_and_no_longer(goes_wrong, faults):
    settings = BATCH | {"duration": 12, "constraints": ["x <= 1.5"]}
    validator = validator_of(settings, 50, 5, cost_ratio=9, worst_cost_ratio=9)
    verdict = validate(validator, law_of_x(lambda x, t: np.where(t < goes_wrong, -x / 2, 1.0)))
    assert (verdict.faults, verdict.steps, verdict.spectral_radius) == (faults, 12, None)
    assert "duration of 12 samples" in coverage(validator.mpc.model.problem, validator.test_set, 12)


def test_simulations_last_no_longer_than_a_batch():
    for given, steps in [({}, 120), ({"steps": 200}, 120), ({"steps": 30}, 30)]:
        assert system_of(BATCH | {"duration": 120, "closed_loop": given}).closed_loop.steps == steps


@pytest.mark.parametrize(
    ("settings", "suggested"),
    [
        (BATCH, True),
        (BATCH | {"duration": 12}, False),
        (BATCH | {"next": {"x": "x + u", "t": "t / 2 + 1"}}, False),
        (BATCH | {"cost": SCALAR["cost"]}, False),
    ],
    ids=["batch", "with a duration", "settles outside", "a clock that does not matter"],
)
def test_a_duration_is_suggested_if_the_mpc_leaves_for_good(settings, suggested):
    warnings = list(suggest_duration(mpc_of(settings), np.array([[0.5, 0.1]]), 20))
    assert ["range of t " in each and "`duration`" in each for each in warnings] == [
        True
    ] * suggested


def test_training_begins_shortly_before_a_late_violation():
    model = mpc_of(BATCH | {"constraints": ["t <= 200"]}).model
    loop = NominalLoop(CostEvaluator(model), lambda x: 0 * x[:, :1], View(model, ["x", "t"]), None)
    found = before_late_violations(loop, np.zeros((2, 2)), np.array([100, 400]), tolerance=1e-3)
    assert found.tolist() == [[0, 180]]


def cycling(period, **more):
    """The MPC keeps x at zero with u = -x, while the cost goes round with the angle."""
    return (
        SCALAR
        | {
            "states": {
                "x": {"sample": [-0.1, 0.1]},
                "a": {"sample": [0, period], "period": period},
            },
            "next": {"x": "x + u", "a": "a + 1"},
            "cost": {"stage": f"x^2 + 0.01 * cos(2 * pi * a / {period})", "terminal": "x^2"},
            "solver": {"starts": 1},
        }
        | more
    )


@pytest.mark.parametrize("period", [7, 7.3891])
def test_the_cost_of_an_orbit_does_not_depend_on_its_phase_at_the_end(period):
    """A plain sum over 80 steps changes by up to 4.6, the extent of the partial sums."""
    weights, shift = orbits.cost_weights(80)[0], np.linspace(0, period, 30)[:, None]
    stages = 1 + np.cos(2 * np.pi * (np.arange(80) + shift) / period)
    stages[:, :30] = 1
    first_sums = np.cos(2 * np.pi * (29.5 + shift[:, 0]) / period + np.pi / 2)
    expected = 80 + first_sums / (2 * np.sin(np.pi / period))
    assert stages @ weights == pytest.approx(expected, abs=0.05)


def test_a_periodic_run_of_the_mpc_is_repeated_and_not_solved_again():
    mpc = mpc_of(cycling(7))
    found = MPCSimulator(mpc, CostEvaluator(mpc.model)).run(np.array([0.1, 2]), 500)
    assert len(found.solves) < 20
    assert found.trajectory.x[0, 1:] == pytest.approx(
        np.c_[np.zeros(500), 3 + np.arange(500)], abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("period", [7, 7.3891])
def test_an_orbit_is_judged_by_its_average_cost_and_its_constraints(period):
    """A step costs 0.01 above the least on average, so an offset of 0.03 adds 9%."""
    states = cycling(period)["states"] | {"t": {"sample": [0, 0.1]}}
    plant = {"next": {"x": "x + u", "a": "a + 1", "t": "t + 1"}, "constraints": ["x >= -0.2"]}
    validator = validator_of(cycling(period, states=states, **plant), 40, 3)
    assert validator.test_set.on_orbit.all()

    def later(offset):
        return validate(validator, lambda x: np.where(x[:, 2:] > 250, offset, 0) - x[:, :1])

    good, costly = later(0), later(0.03)
    assert (good.faults, good.cost_ratio) == ([], pytest.approx(1, abs=1e-3))
    assert "on its final orbit" in costly.reason
    assert costly.cost_ratio == pytest.approx(1.09, abs=0.02)
    assert abs(start_of(costly)[0]) <= 0.1
    assert "overstep" in later(-0.21).faults


@pytest.mark.slow
def test_the_compiled_loop_averages_as_numpy_does():
    cost = {"stage": "x^2 + cos(a)", "terminal": "sin(a) + x"}
    model = mpc_of(cycling(2 * np.pi, cost=cost)).model
    view, evaluator = View(model, ["x", "a"]), CostEvaluator(model, averages=True)
    region, points = np.outer([-9, 9], [1, 1]), np.array([[0.1, 1], [-3, 2]])
    law = Controller([Affine(np.array([[-0.05], [0]]), np.zeros(1))], view.interface(1, region), {})
    plain, compiled = (
        NominalLoop(evaluator, law, view, region, in_c).statistics(points, 31)
        for in_c in (None, with_shared_code(law))
    )
    assert compiled.cost == pytest.approx(plain.cost, rel=1e-5)
    assert compiled.average_cost == pytest.approx(plain.average_cost, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("goes_wrong", "violates"), [(12, False), (10, True)])
def test_a_batch_ends_with_its_duration_on_the_true_plant_too(tmp_path, goes_wrong, violates):
    """Two steps of 0.7 stay below 1.5 on the model, but not with a gain of 1.2."""
    plant = {"define": {"g": 1}, "uncertain": {"g": [0.8, 1.2]}, "constraints": ["x <= 1.5"]}
    settings = BATCH | plant | {"duration": 12, "next": {"x": "x + g * u", "t": "t + 1"}}
    law = law_of_x(lambda x, t: np.where(t < goes_wrong, -x / 2, 0.7))
    verdict = RobustValidation(settings, tmp_path)(law, cost_ratio=9, worst_cost_ratio=9)
    assert (verdict.verdict, verdict.faults) == (
        ("fail", ["overstep"]) if violates else ("pass", [])
    )
