"""The output-feedback verdict, for laws whose closed loops can be worked out by hand."""

import re

import numpy as np
import pytest
from helpers import SCALAR
from verdicts import RobustValidation

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.runtime.memory import Memory
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.feedback_laws import explicit
from manifold_mpc.training.data.disturbances import RecordedDisturbances
from manifold_mpc.validation.runs.baseline import MPCBaseline

pytestmark = pytest.mark.slow

# The MPC is u = -x / 2, and the simulated plant is x+ = x + g u.
GAIN = SCALAR | {
    "define": {"g": 1},
    "next": {"x": "x + g * u"},
    "uncertain": {"g": [0.5, 1.5]},
    "closed_loop": {"noise": 0, "steps": 40},
}
# The MPC is u = r - x / 2 - d. The estimate of d takes up the error of the gain, (g - 1) u.
LOAD = {
    "states": {"x": {"sample": [-1, 1]}},
    "inputs": {"u": {"bounds": [-5, 5]}},
    "references": {"r": {"sample": [-1, 1]}},
    "parameters": {"d": {"sample": [-0.1, 0.1]}},
    "define": {"g": 1},
    "next": {"x": "x / 2 + g * u + d"},
    "horizon": 1,
    "cost": {"stage": "(x - r)^2", "terminal": "(x - r)^2"},
    "sensors": {"x": 0.004},
    "estimate": ["d"],
    "uncertain": {"g": [0.8, 1.2]},
    "set_point_changes": 1,
    "closed_loop": {"steps": 20},
}
LOOSE = {"cost_ratio": 1e6, "worst_cost_ratio": 1e6}


@pytest.fixture(scope="module")
def gain(tmp_path_factory):
    return RobustValidation(GAIN, tmp_path_factory.mktemp("gain"))


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    return RobustValidation(LOAD, tmp_path_factory.mktemp("load"))


def ideal(x):
    return x[:, 1:2] - x[:, :1] / 2 - x[:, 2:]


def test_a_margin_ends_where_the_loop_is_unstable_and_says_that_the_mpc_fails_too(gain):
    """The pole is 1 - g / 2, so the loop is stable for g below 4."""
    verdict = gain(lambda x: -x / 2)
    below, above = verdict.robust.margins
    assert (verdict.verdict, verdict.robust.runs) == ("pass", 2000)
    assert verdict.robust.cost_ratio == pytest.approx(1, abs=1e-5)
    assert (below.holds_to, below.fails_at) == (0.5**4, None)
    assert (above.holds_to, above.fails_at, above.mpc_fails) == (1.5**2, 1.5**4, True)


def test_a_law_that_meets_the_goal_on_the_model_can_miss_it_on_the_plant(gain):
    def ratio(g, k=0.47):
        return (1 + k**2) / (1 - (1 - g * k) ** 2) / (1.25 / (1 - (1 - g / 2) ** 2))

    goal = {"cost_ratio": 2, "worst_cost_ratio": (ratio(1) + ratio(0.5)) / 2}
    assert gain(lambda x: -0.47 * x, mismatch=False, **goal).verdict == "pass"
    verdict = gain(lambda x: -0.47 * x, **goal)
    assert (verdict.verdict, verdict.faults) == ("fail", ["worst"])
    assert verdict.worst_cost_ratio == pytest.approx(ratio(0.5), abs=1e-4)
    assert verdict.start.endswith("g = 0.5")
    assert verdict.compared_run.own.x[1][0] == pytest.approx(
        (1 - 0.235) * verdict.compared_run.own.x[0][0]
    )
    assert verdict.robust.margins[0].mpc_fails is False


def test_the_mpcs_own_law_passes_with_noise_and_meets_its_set_points(load):
    verdict = load(ideal)
    assert verdict.verdict == "pass"
    assert verdict.worst_cost_ratio == pytest.approx(1, abs=1e-4)
    assert verdict.robust.set_point_error < 1e-3
    assert "Warning" not in verdict.reason
    assert ". " not in verdict.reason, "the evidence is one sentence"


def test_a_set_point_that_only_the_plant_makes_it_miss(load):
    def law(x):
        return ideal(x) + 0.3 * (x[:, 2:] > 0.15)

    assert load(law, mismatch=False).verdict == "pass"
    verdict = load(law, **LOOSE)
    assert verdict.verdict == "fail"
    assert {"offset", "restless"} & set(verdict.faults)


def test_an_offset_too_large_for_integral_action_is_a_fault_whatever_it_costs(load):
    """u is 0.2 too high, so x settles at r + 0.2, a tenth of the range."""
    verdict = load(lambda x: ideal(x) + 0.2, **LOOSE)
    assert (verdict.verdict, verdict.faults) == ("fail", ["offset"])
    assert verdict.robust.set_point_error == pytest.approx(0.1, abs=1e-3)
    failed = [row.title for row in verdict.requirements if row.holds is False]
    assert failed == ["Set point error with output feedback"]
    failure = verdict.compared_run.failure
    assert failure.first > verdict.compared_run.noise_ends == 2 * load.steps
    error = failure.signal.own[failure.step] - failure.signal.set_point[failure.step]
    assert (failure.signal.name, error) == ("x", pytest.approx(0.2, abs=2e-3))


def test_a_violation_that_the_mpc_shares_fails_too(tmp_path):
    """Both aim at the limit before they know the load, which adds up to 0.1."""
    states = {"x": {"sample": [-1, 0.7], "bounds": [None, 0.8]}}
    validate = RobustValidation(LOAD | {"states": states, "uncertain": {}}, tmp_path)

    def law(x, limit=0.8):
        return ideal(np.minimum(x, [np.inf, limit, np.inf]))

    verdict = validate(law)
    assert (verdict.verdict, verdict.faults) == ("fail", ["overstep"])
    shown = verdict.compared_run.failure.signal
    assert (shown.name, shown.upper[0]) == ("x", 0.8)
    assert max(shown.own) == pytest.approx(max(shown.mpc)) == pytest.approx(0.9, abs=0.02)


def test_training_meets_the_error_of_the_gain_as_a_surprise(gain):
    baseline = MPCBaseline(gain.mpc, gain.test_set, gain.steps, Goal())
    feedback = explicit(lambda x: -x / 2, gain.view, gain.interface, None)
    found = RecordedDisturbances.record(
        gain.robust_setup.evaluator(gain.mpc, baseline), feedback, generator(0)
    )
    starts, kicks = found.draw(generator(1), 400, 3)
    g = 1 + (kicks[0] / (-starts / 2))[::2]
    assert (g.min(), g.max()) == pytest.approx((0.5, 1.5), abs=1e-5)
    assert kicks[1, ::2] == pytest.approx(kicks[0, ::2] * (1 - g / 2), abs=1e-6)


def test_the_floor_of_a_tracking_cost_is_zero_for_every_set_point(load):
    robust = load.robust_setup.evaluator(
        load.mpc, MPCBaseline(load.mpc, load.test_set, load.steps, Goal())
    )
    runs = robust.run(robust.simulator.draw(np.arange(200)), robust.mpc)
    assert 0 <= runs.floor.min() <= runs.floor.max() < 40 * 0.004**2


def test_constraints_and_set_points_use_the_uncertain_constants(tmp_path):
    """The loop holds x at r, at most 1. The true z is x / g, up to 1.25 there."""
    change = {"define": {"g": 1, "z": "x / g"}, "next": {"x": "x / 2 + u + d + 1e-9 * g"}}
    change |= {"cost": {"stage": "(z - r)^2", "terminal": "(z - r)^2"}}
    (tmp_path / "free").mkdir()
    verdict = RobustValidation(LOAD | change, tmp_path / "free")(ideal)
    offset = float(
        re.search(r"MPC itself misses the set point `r` by up to (\S+)%", verdict.reason)[1]
    )
    assert 8 < offset <= 12.5
    verdict = RobustValidation(LOAD | change | {"constraints": ["z <= 1.1"]}, tmp_path)(ideal)
    assert (verdict.verdict, verdict.faults[0]) == ("fail", "overstep")
    assert 0.14 / 1.1 < verdict.overstep <= (1.1 / 0.8 - 1.1) / 1.1 + 0.02, "d adds 0.1 at first"


@pytest.mark.parametrize(("value", "fault"), [(np.nan, "diverges"), (-1, "estimator")])
def test_a_failure_of_the_estimator_is_not_excused_because_the_mpc_shares_it(
    tmp_path, monkeypatch, value, fault
):
    """With the estimate stuck at -1, u = r + 1 / 2 and x settles at 2 r + 1, and not at r."""
    settings = LOAD | {"uncertain": {}, "estimate": [], "parameters": {}}
    settings |= {"next": {"x": "x / 2 + u"}, "set_point_changes": 0}
    robust_result, see = RobustValidation(settings, tmp_path), Memory.update

    def stuck_at_high_set_points(memory, y, given, **options):
        seen = see(memory, y, given, **options)
        if memory.s.size:  # the MPC with the true state has no estimate
            seen[given[:, 0] > 0.7, 0] = value
        return seen

    monkeypatch.setattr(Memory, "update", stuck_at_high_set_points)
    verdict = robust_result(lambda x: x[:, 1:2] - x[:, :1] / 2, **LOOSE)
    assert (verdict.verdict, verdict.faults[0]) == ("fail", fault)
    r = float(verdict.start.split("r = ")[1])
    assert r > 0.7
    assert verdict.compared_run.mpc.x[-1][0] == pytest.approx(r, abs=0.02)
    assert verdict.robust.lost == 0
