"""Laws that jump, on a problem whose optima are known: x moves to the nearer of -1 and 1."""

import numpy as np
import pytest
from helpers import SCALAR, interface_of, mpc_of
from training.training_helpers import demonstrations_of, network_of

from manifold_mpc import Controller
from manifold_mpc.config.controllers import Joint
from manifold_mpc.features.view import View
from manifold_mpc.runtime.layers import apply
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.feasible_region import FeasibleRegion
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.training.data.branches import optima_compete
from manifold_mpc.training.data.curriculum import Curriculum
from manifold_mpc.training.data.low_cost_states import LowCostStates
from manifold_mpc.training.fit import closed_loop
from manifold_mpc.training.fit.imitation import imitate
from manifold_mpc.training.fit.simulator import Rollouts
from manifold_mpc.training.fit.step import Step

TWO_WELLS = SCALAR | {
    "inputs": {"u": {"bounds": [-2, 2]}},
    "horizon": 2,
    "cost": {"stage": "(x^2 - 1)^2 + u^2", "terminal": "(x^2 - 1)^2"},
    "solver": {"compile": False},
}


@pytest.fixture(scope="module")
def mpc():
    return mpc_of(TWO_WELLS)


@pytest.mark.slow
def test_optima_compete_only_where_their_costs_are_close(mpc):
    """By symmetry they tie at zero. At 0.9 the far well costs many times as much."""
    assert optima_compete(mpc, np.array([[0.01]]), lowest_cost=0)
    assert not optima_compete(mpc, np.array([[0.9]]), lowest_cost=0)


@pytest.mark.slow
def test_the_closed_loop_moves_the_gate_to_where_the_optima_tie(mpc):
    model, rng, interface = mpc.model, np.random.default_rng(0), interface_of(1, 1, limit=2)
    x = rng.uniform(-1, 1, (300, 1))
    demonstrations = demonstrations_of(x, 0.8 * (np.sign(x - 0.3) - x))  # it jumps too late
    untrained = network_of(1).reshaped([16, 16], rng, heads=2)
    before = imitate(untrained, demonstrations, interface, Joint(steps=400), rng)

    view, evaluator = View(model, ["x"]), CostEvaluator(model)
    step = Step(mpc, evaluator, view, before, np.zeros(0))
    loop = NominalLoop(evaluator, None, view, interface.region)
    rollouts = Rollouts(step, loop, length=8, mean_cost=1, noise=np.zeros(2))
    region = FeasibleRegion(model, x, np.ones(300, bool))
    low_cost = LowCostStates(model, region, x, rollouts.mean_cost, rng)
    curriculum = Curriculum(model, region, demonstrations, x[:0], low_cost, rng)
    settings = closed_loop.ClosedLoopSettings(steps=300, rate=5e-3, imitation_ratio=0)
    after = closed_loop.train(
        before, rollouts, curriculum, demonstrations, interface, settings, rng
    )

    grid = np.linspace(-0.5, 0.5, 2001)[:, None]
    u_before, u_after = (Controller(each.layers, interface, {})(grid) for each in (before, after))
    assert grid[u_before > 0].min() == pytest.approx(0.3, abs=0.05)
    assert grid[u_after > 0].min() == pytest.approx(0, abs=0.05)
    assert np.abs(u_after).min() > 0.2  # no initial state is left between the wells


def test_a_small_network_with_heads_keeps_its_first_input_beside_later_ones():
    rng, x = np.random.default_rng(0), np.linspace(-30, 30, 50)[:, None]
    later = network_of(1, n_out=3)
    first = later.first_input_only(1).reshaped([4, 4], rng, heads=3)
    joined = apply(first.with_later_inputs_of(later).layers, x)
    assert joined[:, :1] == pytest.approx(apply(first.layers, x))
    assert joined[:, 1:] == pytest.approx(apply(later.layers, x)[:, 1:])


def test_training_concentrates_on_the_hard_states_that_still_fail(mpc):
    x, hard = np.full((4, 1), 5.0), np.array([[-2.0], [2.0]])
    region = FeasibleRegion(mpc.model, x / 10, np.ones(4, bool))
    rng = np.random.default_rng(0)
    low_cost = LowCostStates(mpc.model, region, x, 1.0, rng)
    curriculum = Curriculum(mpc.model, region, demonstrations_of(x, x), hard, low_cost, rng)
    curriculum.prioritize(np.array([0.2, 2.0]))
    drawn = np.vstack([curriculum.draw() for _ in range(20)])
    solved, failing = (np.sum(np.abs(drawn - each) < 0.5) for each in hard)
    assert failing > 20 * solved > 0
