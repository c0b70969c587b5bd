"""Small networks and demonstrations for the tests of training."""

import numpy as np

from manifold_mpc.nn.architecture import random_layers
from manifold_mpc.runtime.layers import Affine, Softsign
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.fit.policy_network import PolicyNetwork

SOFTSIGN = Softsign()


def network_of(n_x, n_out=1, constraints=0, activation=SOFTSIGN):
    return PolicyNetwork(
        preprocessing=[],
        body=random_layers([n_x, 16, 16, n_out], activation, np.random.default_rng(0)),
        output_scaling=Affine(np.eye(n_out), np.zeros(n_out)),
        back_offs=np.full(constraints, 4e-3),
        penalty_weights=np.full(constraints, 30.0),
    )


def demonstrations_of(x, policy, cost=np.nan, at_steady_state=False):
    count = len(x)
    return Demonstrations(
        x, x, policy[:, :, None], np.zeros(count) + cost, np.zeros(count, bool) | at_steady_state
    )
