"""The parts of `auto`, against closed forms."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import torch
from helpers import SCALAR, interface_of, mpc_of, rod
from scipy.integrate import solve_ivp

from manifold_mpc import Controller
from manifold_mpc.config.controllers import Joint
from manifold_mpc.config.evaluation import Goal
from manifold_mpc.config.sampling import History
from manifold_mpc.features.view import View
from manifold_mpc.model.integrators.exponential import ExponentialIntegrator
from manifold_mpc.nn.perceptron import Perceptron
from manifold_mpc.runtime.layers import Affine, Softsign, apply
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.feasible_region import FeasibleRegion
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.symbolic.vectorized import vectorized
from manifold_mpc.training.auto.records import Finding, Round
from manifold_mpc.training.data import relabelling
from manifold_mpc.training.data.curriculum import Curriculum
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.data.validation_set import solve_validation_set
from manifold_mpc.training.fit import closed_loop, imitation
from manifold_mpc.training.fit.offset_correction import anchor
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.training.fit.step import Step
from manifold_mpc.validation.metrics.verdict import Verdict

RNG = np.random.default_rng(0)


def student_of(n_x, n_out=1, rows=0):
    body = Perceptron([n_x, 16, 16, n_out], Softsign(), np.random.default_rng(0)).export()
    restore = Affine(np.eye(n_out), np.zeros(n_out))
    return PolicyNetwork([], body, restore, None, np.full(rows, 4e-3), np.full(rows, 30.0))


def demonstrations_of(x, policy, cost=np.nan, at_steady_state=False):
    return Demonstrations(
        x, x, policy[:, :, None], np.zeros(len(x)) + cost, np.zeros(len(x), bool) | at_steady_state
    )


def trained(settings, gain, steps=300):
    """A network that imitates u = -gain x, before and after training through the closed loop."""
    mpc, rng, x = mpc_of(settings), np.random.default_rng(0), RNG.uniform(-1, 1, (300, 1))
    model, interface, demonstrations = (
        mpc.model,
        interface_of(1, 1, limit=5),
        demonstrations_of(x, -gain * x),
    )
    before = imitation.imitate(
        student_of(1, rows=len(model.rows)), demonstrations, interface, Joint(steps=300), rng
    )
    view = View(model, ["x"])
    step = Step(mpc, CostEvaluator(model), view, before, np.zeros(len(model.rows)))
    course = closed_loop.RolloutSetup(
        step, NominalLoop(CostEvaluator(model), None, view, interface.region), 0.5, 10, np.zeros(2)
    )
    starts = Curriculum(
        model, FeasibleRegion(model, x, np.ones(300, bool)), demonstrations, x[:0], RNG
    )
    after = closed_loop.train(
        before, course, starts, demonstrations, interface, steps, 3e-3, 0, rng
    )
    return [Controller(each.layers, interface, {}) for each in (before, after)]


def test_training_through_the_loop_finds_the_riccati_gain():
    x = np.linspace(0.3, 0.9, 5)[:, None]
    before, after = trained(SCALAR, 0.3)
    assert before(x) / x == pytest.approx(-0.3, abs=0.02)
    assert after(x) / x == pytest.approx((1 - 5**0.5) / 2, abs=0.03)


def test_the_penalty_keeps_a_limit_that_imitation_breaks():
    x = np.linspace(-1, 1, 201)[:, None]
    before, after = trained(SCALAR | {"constraints": [{"expression": "u^4 <= 0.4^4"}]}, 0.6, 500)
    assert np.abs(before(x)).max() > 0.55
    assert 0.37 < np.abs(after(x)).max() <= 0.4


def test_the_adjoint_with_a_history_and_a_stiff_plant():
    settings = {
        "states": {"x": {"sample": [-1, 1]}, "fast": {"sample": [-1, 1]}},
        "inputs": {"u": {"bounds": [-5, 5], "step_weight": 2}},
        "previous_input": True,
        "ode": {"x": "sin(fast)", "fast": "1e4 * (u - fast)"},
        "dt": 0.5,
        "horizon": 2,
        "cost": {"stage": "x^2 + u^2"},
    }
    mpc = mpc_of(settings)
    view = View(mpc.model, History(measure=["x"], history=1))
    step = Step(mpc, CostEvaluator(mpc.model), view, student_of(5), np.zeros(0))
    z, v = np.tile([0.2, -0.3, 0.1, 0.2, 0.25, 0.1, 0], (4, 1)), np.full((4, 1), 0.7)
    (found, *_), call = step.forward(z, v, np.zeros((4, 3)))
    truth = solve_ivp(
        lambda _, s: [np.sin(s[1]), 1e4 * (0.7 - s[1])], (0, 0.5), z[0, :2], "Radau", rtol=1e-9
    ).y[:, -1]
    assert found[:7] == pytest.approx([*truth, 0.7, truth[0], 0.2, 0.7, 1], abs=3e-3)
    assert found[-2] == pytest.approx(0.2**2 + 0.7**2 + 2 * 0.6**2)
    seed = np.zeros((4, len(found)))
    seed[:, 0] = 1  # the next x is about x + sin(u) / 2
    slopes = step.adjoint(call, seed)[0]
    assert slopes[[0, -1]] == pytest.approx([1, np.cos(0.7) / 2], abs=0.02)


def test_a_large_plants_step_and_its_adjoint():
    mpc, rng = mpc_of(rod(20, horizon=2)), np.random.default_rng(0)
    x, p, _ = map(np.ascontiguousarray, mpc.model.split(mpc.model.draw(rng, 8)))
    u, flow = rng.random((8, 2)), ExponentialIntegrator(mpc.model, mpc.scaling)

    def truth(x, u):
        def rate(_, t):
            return mpc.model.dynamics(t, u, p[0]).full().ravel()

        return solve_ivp(rate, (0, 0.1), x, rtol=1e-10, atol=1e-12).y[:, -1]

    (after, kept), seed = flow(x, u, p), rng.standard_normal(x.shape)
    assert after[0] == pytest.approx(truth(x[0], u[0]), abs=1e-3)
    (at_x, at_u), dx, du = flow.adjoint(kept, u, p, seed), rng.random(20), rng.random(2)
    change = truth(x[0] + 1e-4 * dx, u[0] + 1e-4 * du) - truth(x[0], u[0])
    assert at_x[0] @ dx + at_u[0] @ du == pytest.approx(seed[0] @ change / 1e-4, abs=0.01)


def test_vectorized_code_equals_the_interpreter():
    a, b = ca.SX.sym("a", 2), ca.SX.sym("b")
    value = ca.fmin(a[0], ca.inf) * ca.fmax(ca.sqrt(a[1]), b) / ca.atan2(b, 3) + ca.fabs(b) ** 1.5
    value += ca.if_else(ca.logic_and(a[0] < b, b <= 0), ca.exp(-b), ca.sign(b) / a[1] ** 2)
    function = ca.Function("f", [a, b], [ca.vertcat(value, ca.gradient(value, b))])
    rows = RNG.standard_normal((64, 2)), RNG.standard_normal((64, 1))
    found = np.empty((64, 2))
    vectorized(function)(64, *rows, found)
    expected = function.map(64)(*[each.T for each in rows]).full().T
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=1e-15)


def test_gradients_over_several_calls_against_torchs_own():
    network = Perceptron([2, 5, 3], Softsign(), np.random.default_rng(0))
    first, second = (torch.tensor(layer, requires_grad=True) for layer in network.layers)
    x, tapes = RNG.standard_normal((2, 7)).astype("f4"), []
    y = start = torch.tensor(x, requires_grad=True)
    for _ in range(3):
        hidden = torch.nn.functional.softsign(first[:, :-1] @ y + first[:, -1:])
        x, y = network(x, 2)[0], (second[:, :-1] @ hidden + second[:, -1:])[:2]
        tapes.append(network.tape)
    y.square().sum().backward()
    slope = 2 * x
    for tape in reversed(tapes):
        slope = network.accumulate(tape, slope)
    for mine, baseline in zip([slope, *network.gradients], (start, first, second), strict=True):
        assert mine == pytest.approx(baseline.grad.numpy(), abs=1e-5)


def test_a_widened_network_starts_as_the_same_function():
    student, x = student_of(3, 2), RNG.standard_normal((20, 3))
    wider = imitation.network_of(student, np.random.default_rng(1), 24).export()
    assert replace(student, body=wider).sizes == [3, 24, 24, 2]
    assert apply(wider, x) == pytest.approx(apply(student.body, x), abs=1e-6)


def test_two_networks_side_by_side_and_the_first_move_pays_for_one():
    large, x = student_of(3, 4), RNG.standard_normal((20, 3))
    small = imitation.reshaped(large.first_move(1), [5, 5], RNG)
    both, interface = small.beside(large), interface_of(3, 4, limit=99)
    controller = Controller(both.layers, interface, {})
    right = np.hstack([apply(small.layers, x), apply(large.layers, x)[:, 1:]])
    assert controller.policy(x)[:, :, 0] == pytest.approx(right)
    assert controller(x[0]) == pytest.approx(right[0, :1])
    assert imitation.weights(both, interface) == 4 * 5 + 6 * 5 + 6


def test_noise_stays_out_of_the_rests():
    mpc = mpc_of(SCALAR)
    view = View(mpc.model, History(measure=["x"], history=0, noise={"x": 0.1}))
    notes = solve_validation_set(mpc, 20, 5, 40, np.random.default_rng(0))[1]
    demonstrations = demonstrations_of(np.ones((1, 1)), np.ones((1, 1))).with_aggregated(
        [notes], view, mpc.model
    )
    errors = np.abs(demonstrations.x - demonstrations.points)
    assert errors[demonstrations.at_steady_state].max() == 0
    assert errors[~demonstrations.at_steady_state].mean() == pytest.approx(0.08, abs=0.03)


def test_the_move_at_rest_becomes_the_mpcs():
    """The law is u = r^2 - (x - r), and it rests at x = r."""
    x = np.random.default_rng(0).uniform(-1, 1, (560, 2))
    x[500:, 0] = x[500:, 1]
    demonstrations = demonstrations_of(
        x, x[:, 1:] ** 2 - x[:, :1] + x[:, 1:], at_steady_state=np.arange(560) >= 500
    )
    interface, rng = interface_of(2, 1, limit=9), np.random.default_rng(0)
    student = imitation.imitate(student_of(2), demonstrations, interface, Joint(steps=500), rng, 48)
    r = np.linspace(-0.9, 0.9, 37)[:, None]
    before, after = (
        np.abs(apply(each.layers, np.hstack([r, r])) - r**2).mean()
        for each in (student, anchor(student, demonstrations, interface, None))
    )
    assert after < before / 2


@pytest.mark.parametrize("tilt", [0, 0.2])
def test_policies_in_either_of_two_wells_end_up_in_one(tilt):
    """The wells lie near u = 1 and u = -1. A tilt deepens the second; else the network picks."""
    mpc = mpc_of(SCALAR | {"cost": {"stage": f"(u^2 - 1)^2 + {tilt} * u"}})
    x, sides = RNG.uniform(-1, 1, (40, 1)), np.resize([1.0, -1], (40, 1))
    roots = np.roots([4, 0, -4, tilt]).real
    moves = np.where(sides > 0, roots.max(), roots.min())
    demonstrations = demonstrations_of(x, moves, ((moves**2 - 1) ** 2 + tilt * moves)[:, 0])
    loop = NominalLoop(
        CostEvaluator(mpc.model), lambda x: 0.3 + 0 * x, View(mpc.model, ["x"]), np.ones((2, 1))
    )
    found = relabelling.repair(
        mpc, loop, demonstrations, np.full((40, 1), 0.3), np.arange(40), 999, RNG
    )
    for row, solution in found.revised.items():
        moves[row] = solution.policy[0]
    assert moves == pytest.approx(roots.min() if tilt else 1, abs=1e-4)


def test_starts_are_drawn_where_few_are_feasible():
    square = SCALAR | {"states": {"x": {"sample": [0, 1]}}, "references": {"r": {"sample": [0, 1]}}}
    tried = RNG.random((2000, 2))
    drawn = FeasibleRegion(mpc_of(square).model, tried, np.hypot(*(tried - 0.5).T) < 0.1).draw(
        RNG, 1000
    )
    radii = np.hypot(*(drawn - 0.5).T)
    assert len(drawn) == 1000
    assert np.mean(radii < 0.1) > 0.4  # of the box, 3% is
    assert np.mean(radii < 0.1 / 2**0.5) / np.mean(radii < 0.1) == pytest.approx(0.5, abs=0.07)


def test_the_best_round_meets_the_goal_or_else_fails_least_often():
    def round_of(worst, share):
        verdict = Verdict(verdict="fail", reason="", cost_ratio=1, worst_cost_ratio=worst)
        found = [Finding(verdict=verdict, violations=[], bad_share=share, solves=0)]
        return Round(actions=[], weights=0, policies=0, train_error=0, test_error=0, findings=found)

    rounds = [round_of(1.01, 0.1), round_of(1.04, 0), round_of(3, 0.001), round_of(1.2, 0.1)]
    assert [each.badness(Goal()) for each in rounds] == sorted({e.badness(Goal()) for e in rounds})


def test_a_step_weight_is_paid_from_the_second_move_on():
    mpc = mpc_of(SCALAR | {"inputs": {"u": {"bounds": [-5, 5], "step_weight": 10}}})
    step = Step(mpc, CostEvaluator(mpc.model), View(mpc.model, ["x"]), student_of(1), np.zeros(0))
    first = step.forward(np.array([[1.0, 0, 0]]), np.array([[-0.5]]), np.zeros((1, 2)))[0]
    second = step.forward(first[:, :3], np.array([[-0.2]]), np.zeros((1, 2)))[0]
    assert [first[0, -2], second[0, -2]] == pytest.approx([1.25, 0.25 + 0.04 + 10 * 0.3**2])


def test_without_references_the_move_at_rest_is_exact():
    x = np.vstack([np.random.default_rng(0).uniform(-1, 1, (500, 2)), [[0.3, 0.1]]])
    demonstrations, student = (
        demonstrations_of(x, x[:, :1], at_steady_state=np.arange(501) == 500),
        student_of(2),
    )
    anchored = anchor(student, demonstrations, interface_of(2, 1, limit=9), None)
    assert abs(apply(student.layers, x[-1]) - 0.3) > 0.01
    assert apply(anchored.layers, x[-1]) == pytest.approx(0.3, abs=1e-5)
