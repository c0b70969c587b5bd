import numpy as np
import pytest
from helpers import CART, SCALAR, interface_of, mpc_of, system_of, write
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import binomtest

from manifold_mpc import Controller, online
from manifold_mpc.config.evaluation import ClosedLoop, Studies
from manifold_mpc.model.model import Model
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.layers import Affine
from manifold_mpc.scoring.results import Entry, LoopScore
from manifold_mpc.scoring.scores import ClosedLoopScorer
from manifold_mpc.scoring.summary import rank
from manifold_mpc.simulation.baseline import random_baseline
from manifold_mpc.simulation.laws import Implicit
from manifold_mpc.simulation.runs import per_run, simulate
from manifold_mpc.studies import guarantee
from manifold_mpc.studies.context import StudyContext
from manifold_mpc.synthesis.feasible_set import feasible_set
from manifold_mpc.validation.metrics.verdict import Verdict

QUIET = ClosedLoop(steps=40, noise=0)


def linear_controller(model, gain, bias=0.0, **changes):
    """Every move of its policy is gain @ x + bias."""
    names = {"variables": model.problem.point, "inputs": list(model.problem.inputs)}
    interface = Interface(
        **vars(interface_of(len(gain), model.horizon, limit=model.high[0])) | names | changes
    )
    layer = Affine(
        np.tile(np.array(gain, float)[:, None], model.horizon), np.full(model.horizon, bias)
    )
    return Controller([layer], interface, {}, feasible_set(model, model.problem.point))


@pytest.mark.parametrize("constant", [0, -100, 1e4])
def test_the_cost_ratio_by_hand_whatever_constant_is_in_the_cost(constant):
    """Under u = -k x, the cost from x is x^2 (1 + k^2) / (1 - (1 - k)^2). The MPC has k = 1/2."""
    with mpc_of(SCALAR | {"cost": {"stage": f"x^2 + u^2 + {constant}", "terminal": "x^2"}}) as mpc:
        baseline = random_baseline(mpc, QUIET, 0, range(5))
    score = ClosedLoopScorer(mpc.model, baseline).score(
        simulate(mpc.model, baseline.conditions, lambda x: -x)
    )
    assert score.cost_ratio == pytest.approx(2 / (1.25 / 0.75), abs=1e-5)
    assert score.worst_cost_ratio == pytest.approx(1.2, abs=1e-4)
    assert (score.diverged, score.max_violation) == (0, 0)


def test_divergence_violation_and_offset():
    with mpc_of(SCALAR | {"constraints": [{"expression": "x <= 0.5"}]}) as mpc:
        baseline = random_baseline(mpc, QUIET, 0, range(5))
    judge = ClosedLoopScorer(mpc.model, baseline)
    offset = judge.score(simulate(mpc.model, baseline.conditions, lambda x: 0.8 - x))
    assert offset.max_violation == pytest.approx(0.3)
    assert offset.settled_offset == pytest.approx(0.8 / 2, abs=1e-6)
    for law in (lambda x: x, lambda x: np.nan * x):
        unstable = judge.score(simulate(mpc.model, baseline.conditions, law))
        assert (unstable.diverged, unstable.cost_ratio) == (5, np.inf)


def test_the_noise_is_common():
    with mpc_of(SCALAR) as mpc:
        baseline = random_baseline(mpc, ClosedLoop(steps=40, noise=0.1), 0, range(5))
    assert baseline.conditions.noise.std() == pytest.approx(0.1, rel=0.2)
    assert simulate(mpc.model, baseline.conditions, lambda x: -x / 2).x == pytest.approx(
        baseline.trajectory.x, abs=1e-6
    )


def test_the_rank_goes_by_verdict_and_gives_nothing_for_beating_the_mpc():
    def entry(word, ratio, violation=0.0):
        loop = LoopScore(starts=1, dropped=0, cost_ratio=ratio, relative_violation=violation)
        return Entry.model_construct(noisy=loop, verdict=Verdict(verdict=word, reason=""))

    entries = [
        entry("pass", 1.001),
        entry("pass", 1.008),
        entry("unknown", 1.0),
        entry("fail", 1.02),
        entry("fail", 0.5, 0.1),
    ]
    assert rank([Entry.model_construct(failure="diverged"), *entries[::-1]]) == entries


def test_a_warm_start_reaches_the_optimum(tmp_path):
    with online.load_mpc(
        write(tmp_path / "mine.yaml", {"systems": {"plant": SCALAR}}), "plant"
    ) as mpc:
        solve = online.WarmStart(linear_controller(mpc.model, [-0.4]), mpc)
        assert solve([1.0]).policy[0, 0] == pytest.approx(-0.5, abs=1e-6)
        with pytest.raises(ValueError, match="finite values of x"):
            solve([np.nan])
        with pytest.raises(ValueError, match="not a state feedback"):
            online.WarmStart(linear_controller(mpc.model, [1], variables=["y"]), mpc)


def test_sparse_feedback_plays_the_policy():
    player = online.SparseFeedback(
        Controller([Affine(np.array([[1.0, 2, 3]]), np.zeros(3))], interface_of(1), {})
    )
    with pytest.raises(ValueError, match="needs a measurement"):
        player()
    moves = [player([0.5]), player(), player(), player(), player([-0.5])]
    assert np.ravel(moves).tolist() == [0.5, 1, 1.5, 1.5, -0.5]


def test_the_implicit_policy_is_played_the_same_way():
    with mpc_of(SCALAR | {"horizon": 2}) as mpc:
        law = Implicit(mpc, every=2)
        moves = [law(np.array([x])) for x in (1.0, 99.0, -1.0)]
    assert np.ravel(moves) == pytest.approx([-0.6, -0.2, 0.6], abs=1e-6)


@pytest.fixture(scope="module")
def short_cart():
    return Model(
        system_of(CART | {"horizon": 6, "inputs": {"force": {"bounds": [-1, 1], "max_step": 0.7}}})
    )


@given(st.floats(-5, 5), st.floats(-2, 2), st.integers(0, 1000))
def test_projection_against_a_qp_solver(short_cart, position, speed, seed):
    x, wanted = np.array([position, speed]), np.random.default_rng(seed).uniform(-1.5, 1.5, 6)

    def room(u):
        v = speed + 0.25 * np.cumsum(u)
        p = position + np.cumsum(0.25 * v - 0.03125 * u)
        return np.concatenate(
            [5 - p, 5 + p, 2 - v, 2 + v, 0.7 - np.diff(u), 0.7 + np.diff(u), 1 - u, 1 + u]
        )

    best = minimize(
        lambda u: np.sum((u - wanted) ** 2),
        np.zeros(6),
        constraints={"type": "ineq", "fun": room},
        tol=1e-12,
    )
    found = feasible_set(short_cart, ["position", "speed"]).project(x, wanted[:, None])
    if found is None:
        assert room(best.x).min() < 0
    else:
        assert room(found[:, 0]).min() > -1e-8
        assert found[:, 0] == pytest.approx(best.x, abs=1e-4)


def test_projection_of_the_quadratic_examples_first_move():
    controller = linear_controller(Model(system_of({}, "bemporad_quadratic")), [0, 0], bias=1.5)
    policies, feasible = controller.project([[0.3, -0.4], [0, 0], [1.5, 1.5]])
    assert feasible.all()
    assert policies[:, 0, 0] == pytest.approx([0.5, 0, 1.5], abs=1e-12)
    assert policies[:, 1:] == pytest.approx(1.5)


def test_a_reckless_controller_is_kept_inside_by_projection_and_by_the_guard():
    with mpc_of(CART) as mpc:
        baseline, controller = (
            random_baseline(mpc, QUIET, 0, range(4)),
            linear_controller(mpc.model, [0, 0], 1),
        )
        laws = {
            "none": controller,
            "projection": lambda x: controller.project(x)[0][:, 0],
            "guard": per_run([online.Guard(controller, mpc, solver=True) for _ in range(4)]),
        }
        judge = ClosedLoopScorer(mpc.model, baseline)
        worst = {
            k: judge.score(simulate(mpc.model, baseline.conditions, law)).max_violation
            for k, law in laws.items()
        }
    assert worst["none"] > 1
    assert max(worst["projection"], worst["guard"]) <= 1e-6
    assert not controller.project([4, 2])[1]


def test_the_guard_falls_back_on_its_last_plan():
    nonlinear = {
        "next": {"x": "x + sin(u)"},
        "horizon": 2,
        "constraints": [{"expression": "x^3 <= 1"}],
    }
    with mpc_of(SCALAR | nonlinear) as mpc:
        controller = linear_controller(mpc.model, [1])
        guard = online.Guard(controller, mpc)
        steps = [(guard([x])[0], guard.source) for x in (0.1, 0.5, 2.0)]
    assert steps == [(0.1, "controller"), (0.1, "plan"), (0.1, "infeasible")]
    with pytest.raises(ValueError, match="Guard"):
        controller.project([0])


def test_the_bound_is_clopper_pearsons():
    assert online.success_bound(300, 300) == pytest.approx(0.01 ** (1 / 300))
    assert online.success_bound(0, 10) == 0
    expected = binomtest(90, 100, alternative="greater").proportion_ci(0.95).low
    assert online.success_bound(90, 100, 0.95) == pytest.approx(expected)


@pytest.mark.parametrize("truth", [0.5, 0.9, 0.98])
def test_the_bound_covers_in_simulation(truth):
    bounds = np.array([online.success_bound(k, 300) for k in range(301)])
    found = bounds[np.random.default_rng(0).binomial(300, truth, 200_000)]
    assert np.mean(found <= truth) >= 0.99
    assert np.mean(found) > truth - 0.08


def test_rounding_is_no_violation_in_any_units():
    """A limit of 1e7 Pa, overstepped by a ten-millionth, and then by a thousandth."""
    pressure = {
        "states": {"x": {"sample": [0, 1e7], "bounds": [None, 1e7]}},
        "next": {"x": "1e7 * u"},
    }
    with mpc_of(SCALAR | pressure | {"cost": {"stage": "(u - 2)^2"}}) as mpc:
        baselines = dict.fromkeys(("noisy", "guarantee"), random_baseline(mpc, QUIET, 0, range(3)))
        for excess, source, violating in ((1e-7, "controller", 0), (1e-3, "infeasible", 3)):
            controller = linear_controller(mpc.model, [0], 1 + excess)
            guard = online.Guard(controller, mpc)
            guard([5e6])
            row = guarantee.study(StudyContext(controller, mpc, baselines, Studies(), 0))["rows"][0]
            assert (guard.source, row["violating"], row["mpc_violating"]) == (source, violating, 0)
