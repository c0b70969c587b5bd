"""The output-feedback verdict, for laws whose closed loops can be worked out by hand."""

import re

import numpy as np
import pytest
from helpers import SCALAR, mpc_of, system_of
from verdicts import consistent

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.features.view import View
from manifold_mpc.runtime.memory import Memory
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.feedback_laws import explicit
from manifold_mpc.training.data.disturbances import RecordedDisturbances
from manifold_mpc.validation.robust.settings import RobustSettings
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.test_set import draw_initial_states, solve_test_set
from manifold_mpc.validation.validator import RobustSetup, Validator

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


class Validation:
    def __init__(self, settings, folder):
        system, self.mpc = system_of(settings), mpc_of(settings)
        self.steps = system.closed_loop.steps
        self.test_set, _ = solve_test_set(
            self.mpc, draw_initial_states(self.mpc, 2000, generator(0)), 40, self.steps
        )
        self.test_set.save(folder / "pace.npz")
        robust = RobustSettings(
            output_feedback=system.output_feedback,
            plant=system.true_plant(),
            closed_loop=system.closed_loop,
            seed=0,
            sample=30,
        )
        self.robust_setup, self.view = (
            RobustSetup(robust, folder / "pace.npz", []),
            View(self.mpc.model, ["x"]),
        )
        self.interface = self.view.interface(1, self.mpc.model.box)

    def __call__(self, law, mismatch=True, **goal):
        robust_setup = self.robust_setup if mismatch else None
        validator = Validator(
            self.mpc, self.view, self.test_set, Goal(**goal), self.steps, robust_setup
        )
        return consistent(validator.validate(law, self.interface).verdict)


@pytest.fixture(scope="module")
def gain(tmp_path_factory):
    return Validation(GAIN, tmp_path_factory.mktemp("gain"))


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    return Validation(LOAD, tmp_path_factory.mktemp("load"))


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


def test_a_violation_that_the_mpc_shares_is_a_warning_and_any_other_fails(tmp_path):
    states = {"x": {"sample": [-1, 0.7], "bounds": [None, 0.8]}}
    validate = Validation(LOAD | {"states": states, "uncertain": {}}, tmp_path)

    def law(x, limit=0.8):
        return ideal(np.minimum(x, [np.inf, limit, np.inf]))

    verdict = validate(law)
    assert verdict.verdict == "pass"
    assert "the MPC itself violates `x <= 0.8`" in verdict.reason
    verdict = validate(lambda x: law(x) + 0.05 * (x[:, :1] > 0.805), **LOOSE)
    assert (verdict.verdict, verdict.faults[0]) == ("fail", "overstep")
    shown = verdict.compared_run.failure.signal
    assert (shown.name, shown.upper[0]) == ("x", 0.8)
    assert max(shown.own) > max(shown.mpc) + 0.01 * 0.8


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
    verdict = Validation(LOAD | change, tmp_path / "free")(ideal)
    offset = float(
        re.search(r"MPC itself misses the set point `r` by up to (\S+)%", verdict.reason)[1]
    )
    assert 8 < offset <= 12.5
    verdict = Validation(LOAD | change | {"constraints": ["z <= 1.1"]}, tmp_path)(ideal)
    assert (verdict.verdict, verdict.faults) == ("fail", ["outside"])
    assert 0.02 < verdict.overstep <= 0.15 / 1.1 + 0.02


@pytest.mark.parametrize(("value", "fault"), [(np.nan, "diverges"), (-1, "estimator")])
def test_a_failure_of_the_estimator_is_not_excused_because_the_mpc_shares_it(
    tmp_path, monkeypatch, value, fault
):
    """With the estimate stuck at -1, u = r + 1 / 2 and x settles at 2 r + 1, and not at r."""
    settings = LOAD | {"uncertain": {}, "estimate": [], "parameters": {}}
    settings |= {"next": {"x": "x / 2 + u"}, "set_point_changes": 0}
    robust_result, see = Validation(settings, tmp_path), Memory.update

    def stuck_at_high_set_points(memory, y, given):
        seen = see(memory, y, given)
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
