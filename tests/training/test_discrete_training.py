"""The network for discrete inputs learns the switching law of a problem that is solved by hand."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import mpc_of

from manifold_mpc.runtime.layers import apply
from manifold_mpc.training.discrete.classifier import fit, untrained_classifier
from manifold_mpc.training.discrete.labels import Labeller, tightened

# With e = x + relay, the best w is -e / 2 and the cost is e^2 / 2. So the relay is on below -1/2.
PLANT = {
    "states": {"x": {"sample": [-2, 1]}},
    "inputs": {"relay": {"values": [0, 1]}, "w": {"bounds": [-1, 1]}},
    "next": {"x": "x + relay + w"},
    "horizon": 1,
    "cost": {"stage": "w^2", "terminal": "x^2"},
}


def labelled(mpc, x, effort=100):
    cost_scale = SimpleNamespace(lowest=lambda p: np.zeros((len(p), 2)), min_normalizer=1e-3)
    context = SimpleNamespace(baseline=SimpleNamespace(cost_scale=cost_scale, steps=1))
    return Labeller(context, mpc).label(x, x, effort)


def test_a_regret_is_the_share_that_a_choice_adds_to_the_optimal_cost():
    labels = labelled(mpc_of(PLANT), np.array([[-0.75], [-0.5], [1.0]]))
    assert labels.regrets == pytest.approx(np.array([[8, 0], [0, 0], [0, 3]]), abs=1e-4)
    assert labels.first_inputs[0, 0] == pytest.approx([0.375, -0.125], abs=1e-5)


def test_a_back_off_keeps_the_labels_away_from_a_constraint():
    mpc = mpc_of(PLANT | {"states": {"x": {"sample": [-2, 1], "bounds": [None, 0.2]}}})
    for back_off, end in ((0, 0.2), (0.1, 0.1)):
        solution = tightened(mpc, np.array([back_off])).solve(np.array([0.8]))
        assert solution.states[1] == pytest.approx([end], abs=1e-5)


def test_a_narrow_band_does_not_limit_the_back_off_of_another_constraint():
    mpc = mpc_of(PLANT | {"constraints": ["-1 <= 1e3 * x <= 1", "x <= 0.2"]})
    model = tightened(mpc, np.array([9, 9, 0.9])).model
    assert model.back_offs == pytest.approx([0.5, 0.5, 0.9])


def test_only_the_solvers_work_limits_the_labels():
    relay = {"inputs": {"relay": {"values": [0, 1]}}, "next": {"x": "x + relay"}}
    mpc = mpc_of(PLANT | relay | {"cost": {"stage": "x^2"}, "solver": {"compile": False}})
    x = np.linspace(-2, 1, 1200)[:, None]
    assert len(labelled(mpc, x, effort=1).x) == len(x)
    assert len(labelled(mpc, x, effort=1e-6).x) < len(x)


@pytest.mark.slow
def test_the_gate_switches_where_the_costs_cross():
    mpc, rng = mpc_of(PLANT), np.random.default_rng(0)
    labels = labelled(mpc, rng.uniform(-2, 1, (400, 1)))
    network = fit(untrained_classifier(mpc, [], [16, 16], rng, n_x=1), labels, mpc, 300, rng)
    x = np.array([-1.8, -0.9, -0.55, -0.45, 0.1, 0.9])
    relay, w = apply(network.layers, x[:, None]).T
    assert relay == pytest.approx(np.where(x < -0.5, 1, 0), abs=1e-12)
    assert w == pytest.approx(-(x + relay) / 2, abs=0.03)
