"""Joining policy networks, and correcting their steady-state offset."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import interface_of
from training.training_helpers import demonstrations_of, network_of

from manifold_mpc import Controller
from manifold_mpc.config.controllers import Joint
from manifold_mpc.runtime.layers import Relu, Softsign, apply
from manifold_mpc.training.fit.imitation import imitate, preprocessing_for
from manifold_mpc.training.fit.offset_correction import correct_offset


def test_two_networks_side_by_side_and_the_first_input_pays_for_one():
    rng = np.random.default_rng(0)
    large, x = network_of(3, 4), rng.standard_normal((20, 3))
    small = large.first_input_only(1).reshaped([5, 5], rng)
    both, interface = small.with_later_inputs_of(large), interface_of(3, 4, limit=99)
    controller = Controller(both.layers, interface, {})
    right = np.hstack([apply(small.layers, x), apply(large.layers, x)[:, 1:]])
    assert controller.policy(x)[:, :, 0] == pytest.approx(right)
    assert controller(x[0]) == pytest.approx(right[0, :1])
    assert both.count_weights(interface) == 4 * 5 + 6 * 5 + 6


@pytest.mark.parametrize("previous", [False, True])
def test_a_state_that_spans_decades_is_compressed_but_a_past_input_is_not(previous):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.uniform(-1, 1, 500), 10 ** rng.uniform(-8, 0, 500)])
    data = SimpleNamespace(interface=interface_of(2, previous=previous), replaces_states=False)
    layers = preprocessing_for(data, demonstrations_of(x, x[:, :1]), ignored=[], prediction=None)
    tiny_change = np.linalg.norm(np.diff(apply(layers, np.array([[0, 0], [0, 1e-5]])), axis=0))
    assert tiny_change < 1e-3 if previous else tiny_change > 0.1


def test_the_input_at_a_steady_state_becomes_the_mpcs():
    """The law is u = r^2 - (x - r), and its steady states are x = r."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (560, 2))
    x[500:, 0] = x[500:, 1]
    policy = x[:, 1:] ** 2 - x[:, :1] + x[:, 1:]
    demonstrations = demonstrations_of(x, policy, at_steady_state=np.arange(560) >= 500)
    interface = interface_of(2, 1, limit=9)
    network = imitate(network_of(2), demonstrations, interface, Joint(steps=500), rng, width=48)
    r = np.linspace(-0.9, 0.9, 37)[:, None]
    before, after = (
        np.abs(apply(each.layers, np.hstack([r, r])) - r**2).mean()
        for each in (network, correct_offset(network, demonstrations, interface, None))
    )
    assert after < before / 2


@pytest.mark.parametrize("activation", [Softsign(), Relu()])
def test_without_references_the_input_at_the_steady_state_is_exact(activation):
    x = np.vstack([np.random.default_rng(0).uniform(-1, 1, (500, 2)), [[0.3, 0.1]]])
    demonstrations = demonstrations_of(x, x[:, :1], at_steady_state=np.arange(501) == 500)
    network = network_of(2, activation=activation)
    corrected = correct_offset(network, demonstrations, interface_of(2, 1, limit=9), None)
    assert abs(apply(network.layers, x[-1]) - 0.3) > 0.01
    assert apply(corrected.layers, x[-1]) == pytest.approx(0.3, abs=1e-5)
