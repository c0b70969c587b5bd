"""The verdict on laws whose closed loops can be worked out by hand."""

import numpy as np
import pytest
from helpers import SCALAR, interface_of
from verdicts import start_of, validate, validator_of

from manifold_mpc.config.evaluation import ClosedLoop, Goal
from manifold_mpc.config.sampling import History
from manifold_mpc.scoring.scores import ClosedLoopScorer
from manifold_mpc.simulation.baseline import random_baseline
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.simulation.runs import simulate
from manifold_mpc.training.auto.screening import looks_bad, stays_bad
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.monte_carlo import monte_carlo
from manifold_mpc.validation.validator import Validator


@pytest.fixture(scope="module")
def scalar():
    """The MPC is u = -x / 2. Under u = -k x a run costs x^2 (1 + k^2) / (1 - (1 - k)^2)."""
    return validator_of(SCALAR)


def ratio(k):
    return (1 + k**2) / (1 - (1 - k) ** 2) / (1.25 / 0.75)


def test_the_mpcs_own_law_passes_with_clopper_and_pearsons_bounds(scalar):
    verdict = validate(scalar, lambda x: -x / 2)
    assert (verdict.verdict, verdict.starts, verdict.sample, verdict.share) == ("pass", 2000, 40, 1)
    assert (verdict.cost_ratio, verdict.worst_cost_ratio) == pytest.approx((1, 1), abs=1e-5)
    assert verdict.share_bound == pytest.approx(0.01 ** (1 / 40))
    assert verdict.limits_bound == pytest.approx(0.01 ** (1 / 2000))
    assert (verdict.spectral_radius, verdict.offset) == pytest.approx((0.5, 0), abs=1e-4)


def test_the_mean_alone_can_fail(scalar):
    verdict = validate(scalar, lambda x: -0.47 * x)
    assert 1.01 < ratio(0.47) < 1.05
    assert (verdict.verdict, verdict.faults) == ("fail", ["mean"])
    assert verdict.cost_ratio == pytest.approx(ratio(0.47), abs=1e-5)


def test_a_small_costly_region_that_the_sample_misses_is_found(scalar):
    def law(x):
        return np.where((x > 0.8) & (x < 0.804), -0.1 * x, -x / 2)

    verdict = validate(scalar, law)
    assert (verdict.verdict, verdict.faults, verdict.share) == ("fail", ["worst"], 1)
    assert 0.8 < start_of(verdict)[0] < 0.804
    assert verdict.worst_cost_ratio == pytest.approx(1.01 * 0.6 + 0.81, abs=1e-5)
    assert verdict.compared_run.own.x[1][0] == pytest.approx(0.9 * start_of(verdict)[0])
    assert verdict.compared_run.mpc.x[1][0] == pytest.approx(0.5 * start_of(verdict)[0])


def test_a_small_costly_region_beyond_the_first_horizon_is_found():
    """`later` is one from the second step on, so no first control input shows the fault."""
    states = SCALAR["states"] | {"later": {"sample": [0, 0.1]}}
    validator = validator_of(SCALAR | {"states": states, "next": {"x": "x + u", "later": "1"}})

    def law(seen):
        x, later = seen[:, :1], seen[:, 1:]
        return np.where((later > 0.5) & (x > 0.4) & (x < 0.403), -0.1 * x, -x / 2)

    verdict = validate(validator, law)
    assert (verdict.verdict, verdict.faults, verdict.share) == ("fail", ["worst"], 1)
    assert 0.8 < start_of(verdict)[0] < 0.806
    assert verdict.worst_cost_ratio == pytest.approx(0.75 + (1.01 * 0.6 + 0.81) / 4, abs=1e-5)


def test_an_offset_is_reported(scalar):
    verdict = validate(scalar, lambda x: 2e-4 - x / 2)
    assert (verdict.verdict, verdict.locally_stable) == ("pass", True)
    assert verdict.offset == pytest.approx(4e-4 / 2, abs=3e-5)


LOOSE = {"cost_ratio": 1e6, "worst_cost_ratio": 1e6}


@pytest.mark.parametrize(
    ("law", "faults", "radius"),
    [
        (lambda x: -x / 2 - np.clip(2 * x, -0.01, 0.01), ["restless", "unstable"], 1.5),
        (lambda x: -x / 2 - np.clip(2 * x, -1e-4, 1e-4), ["unstable"], 1.5),
        (lambda x: np.where(abs(x) < 0.1, 2e-5 * 3, -x / 2), ["restless"], None),
        (lambda x: np.nan * x, ["diverges"], None),
    ],
    ids=["cycle", "cycle too small to see", "drift", "undefined"],
)
@pytest.mark.slow
def test_what_does_not_settle_fails_whatever_it_costs(scalar, law, faults, radius):
    verdict = validate(Validator(scalar.mpc, scalar.view, scalar.test_set, Goal(**LOOSE), 40), law)
    assert (verdict.verdict, verdict.faults) == ("fail", faults)
    assert verdict.spectral_radius == (radius and pytest.approx(radius))


@pytest.mark.parametrize(
    ("law", "bad"),
    [(lambda x: -x / 20, False), (lambda x: -x / 2 - np.clip(2 * x, -0.01, 0.01), True)],
    ids=["slow", "cycle"],
)
def test_the_search_for_a_small_network_tells_slow_from_restless(scalar, law, bad):
    """After 40 steps, 0.95^k still moves by 4% of the start's size. After 400 it has stopped."""
    baseline = MPCBaseline(scalar.mpc, scalar.test_set, 40, Goal())
    loop = NominalLoop(baseline.evaluator, law, scalar.view, interface_of(1).region)
    own = monte_carlo(loop, np.array([[1.0], [-0.5]]), 40)
    assert looks_bad(baseline, own).all()
    assert stays_bad(baseline, loop, own).tolist() == [bad, bad]


@pytest.mark.slow
def test_runs_last_until_the_mpc_has_settled():
    """The MPC's gain is 1 / 41, so it takes 280 steps to come within a thousandth."""
    validator = validator_of(SCALAR | {"cost": {"stage": "40 * u^2", "terminal": "x^2"}}, 200, 10)
    assert 280 < validate(validator, lambda x: -x / 41).steps < 400 * 4 / 3 + 3
    assert validate(validator, lambda x: np.where(abs(x) < 0.2, 0, -x / 41)).verdict == "fail"


def test_too_little_evidence_is_unknown():
    assert "only 500 initial" in validate(validator_of(SCALAR, 500), lambda x: -x / 2).reason
    few = validate(validator_of(SCALAR, sample=5), lambda x: -x / 2)
    assert (few.verdict, "only 5 random runs" in few.reason) == ("unknown", True)


def economic(unit):
    return {
        "states": {"level": {"sample": [0, unit], "bounds": [None, unit]}},
        "references": {"leak": {"sample": [0.1, 0.5]}},
        "inputs": {"feed": {"bounds": [0, 0.6]}},
        "next": {"level": f"(1 - leak) * level + {unit} * feed"},
        "horizon": 5,
        "cost": {"stage": f"-level / {unit} + 0.01 * feed^2", "terminal": f"-level / {unit}"},
    }


@pytest.mark.parametrize("unit", [1, 1e5])
@pytest.mark.slow
def test_a_constraint_violation_fails_in_any_units_and_earns_nothing(unit):
    validator = validator_of(economic(unit), 200, 30)

    def filling_to(level):
        return lambda x: np.clip(level - (1 - x[:, 1:]) * x[:, :1] / unit, 0, 0.6)

    assert validate(validator, filling_to(1.0005)).faults == []
    over = validate(validator, filling_to(1.002))
    assert (over.faults, over.overstep) == (["overstep"], pytest.approx(0.002, rel=0.01))
    assert f"level <= {unit:g}" in over.reason
    assert validate(validator, filling_to(9)).cost_ratio >= 1
    baseline = random_baseline(validator.mpc, ClosedLoop(steps=20, noise=0), 0, range(4))
    flood = simulate(validator.mpc.model, baseline.conditions, filling_to(9))
    assert ClosedLoopScorer(validator.mpc.model, baseline).score(flood).cost_ratio >= 1


@pytest.mark.slow
def test_initial_states_from_which_the_mpc_diverges_are_counted_and_set_aside():
    """No input holds x' = 1.2 x + u beyond |x| = 0.8."""
    plant = {"inputs": {"u": {"bounds": [-0.16, 0.16]}}, "next": {"x": "1.2 * x + u"}}
    settings = SCALAR | plant | {"cost": {"terminal": "x^2"} | {"stage": "x^2"}}
    validator = validator_of(settings, 300, 40, steps=80)
    good, poor = (
        validate(validator, lambda x, k=k: np.clip(-k * x, -0.16, 0.16)) for k in (1.2, 0.3)
    )
    assert good.faults == []
    assert good.set_aside == np.sum(np.abs(validator.test_set.points) > 0.8)
    assert (poor.verdict, poor.cost_ratio > 1.1) == ("fail", True)
    baseline = random_baseline(validator.mpc, ClosedLoop(noise=0), 0, range(20))
    score = ClosedLoopScorer(validator.mpc.model, baseline).score(baseline.trajectory)
    assert score.dropped == np.sum(np.abs(baseline.conditions.initial_states) > 0.8) > 0


def test_infeasible_initial_states_are_counted_and_replaced():
    """From above 0.6, no input of 0.1 gets x down to 0.5."""
    limits = {"states": {"x": {"sample": [-1, 1], "bounds": [None, 0.5]}}}
    validator = validator_of(SCALAR | limits | {"inputs": {"u": {"bounds": [-0.1, 0.1]}}}, 400, 10)
    verdict = validate(validator, lambda x: np.clip(-x / 2, -0.1, 0.1))
    assert (verdict.faults, verdict.starts) == ([], 400)
    assert verdict.infeasible == pytest.approx(0.2 * 400, abs=25)
    assert validator.test_set.points.max() <= 0.6 < validator.test_set.infeasible.min()
    baseline = random_baseline(validator.mpc, ClosedLoop(steps=2), 0, range(60))
    assert baseline.statistics["redrawn"] == pytest.approx(60 * 0.25, abs=10)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"cost": {"stage": "u^2", "terminal": "1000 * x^2"}}, "worst"),
        (
            {"cost": {"stage": "u^2"}, "constraints": [{"expression": "x == 0", "steps": "last"}]},
            "overstep",
        ),
    ],
)
@pytest.mark.slow
def test_doing_nothing_does_not_win_where_only_the_end_asks_for_motion(change, fault):
    validator = validator_of(SCALAR | {"horizon": 2} | change, 100, 10)
    assert fault in validate(validator, lambda x: 0 * x).faults
    assert validate(validator, lambda x: -x / 2).faults == []


@pytest.mark.slow
def test_a_term_in_a_parameter_alone_changes_no_ratio():
    for term in ("0", "100 * price"):
        cost = {"stage": f"x^2 + u^2 + {term}", "terminal": f"x^2 - {term}"}
        validator = validator_of(
            SCALAR | {"parameters": {"price": {"sample": [0, 1]}}, "cost": cost}, 100, 10
        )
        assert validate(validator, lambda x: -x[:, :1]).cost_ratio == pytest.approx(
            ratio(1), abs=1e-4
        )
        baseline = random_baseline(validator.mpc, ClosedLoop(steps=40, noise=0), 0, range(5))
        trace = simulate(validator.mpc.model, baseline.conditions, lambda x: -x[:, :1])
        score = ClosedLoopScorer(validator.mpc.model, baseline).score(trace)
        assert score.cost_ratio == pytest.approx(ratio(1), abs=1e-4)


def test_a_constraint_that_cannot_be_evaluated_is_not_kept():
    validator = validator_of(
        SCALAR | {"constraints": [{"expression": "sqrt(x + 1.5) <= 9"}]}, 50, 5, **LOOSE
    )
    verdict = validate(validator, lambda x: -2 - x)
    assert (verdict.faults, verdict.overstep) == (["overstep"], np.inf)


def test_a_soft_constraint_counts_only_where_the_mpc_keeps_it():
    soft = {"states": {"x": {"sample": [-1, 1], "bounds": [None, 0.2], "soft": 1e-3}}}
    validator = validator_of(SCALAR | soft, 200, 10, **LOOSE)
    assert validate(validator, lambda x: np.where(x > 0.5, -0.4 * x, -x / 2)).faults == []
    assert validate(validator, lambda x: np.where(x < -0.9, 0.3 - x, -x / 2)).faults == ["overstep"]


def test_the_stability_of_a_controller_with_a_history():
    """u = -x_lag1 / 2 gives z^2 - z + 1 / 2, whose roots have a magnitude of 1 / sqrt(2)."""
    validator = validator_of(SCALAR, 50, 5, History(measure=["x"], history=1), **LOOSE)
    assert validate(validator, lambda x: -x[:, 1:2] / 2).spectral_radius == pytest.approx(0.5**0.5)


def test_a_few_runs_with_a_high_slack_penalty_hide_no_others():
    soft = {"states": {"x": {"sample": [-1, 1], "bounds": [None, 0.3], "soft": 1e6}}}
    validator = validator_of(SCALAR | soft | {"inputs": {"u": {"bounds": [-0.3, 0.3]}}}, 200, 30)
    verdict = validate(validator, lambda x: np.where(x < 0, -0.15 * x, np.maximum(-x / 2, -0.3)))
    assert verdict.worst_cost_ratio == pytest.approx(ratio(0.15), rel=1e-3)


@pytest.mark.slow
def test_an_mpc_that_is_still_converging_is_simulated_longer_and_gives_no_pass():
    """Its gain is 1 / 201, so after 400 steps x has fallen to 0.14 of its initial value."""
    slow = {
        "states": {"x": {"sample": [0.5, 1]}},
        "cost": {"stage": "x^2 + 200 * u^2", "terminal": "x^2"},
    }
    validator = validator_of(SCALAR | slow, sample=30)
    assert validate(validator, lambda x: np.where(x < 0.3, 0, -x / 201)).verdict == "fail"
    assert "still converging after 400 steps" in validate(validator, lambda x: -x / 201).reason


def test_a_state_that_nothing_depends_on_may_drift_but_the_others_may_not():
    cruise = {
        "states": {"s": {"sample": [0, 0.001]}, "x": {"sample": [-1, 1]}},
        "next": {"s": "s + 0.1 * (x + 1)", "x": "x + u"},
    }
    validator = validator_of(SCALAR | cruise, 100, 10)
    steady = validate(validator, lambda x: -x[:, 1:] / 2)
    assert (steady.faults, steady.spectral_radius) == ([], pytest.approx(0.5))
    assert validate(validator, lambda x: -(x[:, 1:] + (x[:, :1] > 20)) / 2).faults == ["restless"]


@pytest.mark.slow
def test_a_narrow_range_of_initial_states_sets_no_healthy_run_aside():
    cart = {
        "states": {"x": {"sample": [-1, 1]}, "v": {"sample": [-1e-6, 1e-6]}},
        "next": {"x": "x + v", "v": "v + u"},
        "horizon": 5,
    }
    verdict = validate(validator_of(SCALAR | cart, 100, 10), lambda x: 0 * x[:, :1])
    assert (verdict.verdict, verdict.set_aside) == ("fail", 0)


def test_a_late_violation_is_compared_with_as_long_a_run_of_the_mpc():
    """Nothing stops the clock, which passes its bound at step 60 or later whatever the input."""
    clock = {
        "states": {
            "x": {"sample": [-1, 1]},
            "t": {"sample": [0, 1], "bounds": [None, 61], "soft": 1},
        },
        "next": {"x": "x + u", "t": "t + 1"},
    }
    assert validate(validator_of(SCALAR | clock, 3, 2), lambda x: -x[:, :1] / 2).faults == []


def test_a_known_counterexample_fails_a_controller_that_fresh_initial_states_pass(scalar):
    """The law is wrong on a millionth of the range, which 2,000 draws do not reach."""

    def law(x):
        return np.where(np.abs(x - 0.8) < 1e-6, -0.1 * x, -x / 2)

    interface = interface_of(1)
    assert scalar.validate(law, interface, counterexamples=[[0.3]]).verdict.verdict == "pass"
    verdict = scalar.validate(law, interface, counterexamples=[[0.3], [0.8]]).verdict
    assert (verdict.verdict, verdict.faults, start_of(verdict)) == ("fail", ["worst"], [0.8])
    assert verdict.worst_cost_ratio == pytest.approx(1.01 * 0.6 + 0.81, abs=1e-5)


def test_a_cost_that_no_state_affects_has_no_equilibrium_to_test():
    validator = validator_of(SCALAR | {"next": {"x": "x / 2 + u"}, "cost": {"stage": "(u - 1)^2"}})
    verdict = validate(validator, lambda x: 1 + 0 * x)
    assert (verdict.verdict, verdict.spectral_radius) == ("pass", None)
