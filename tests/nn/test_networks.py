"""Networks, their loss and their optimizer."""

import numpy as np
import pytest
import torch

from manifold_mpc.config.controllers import Joint
from manifold_mpc.nn import imitation
from manifold_mpc.nn.architecture import bottleneck_of, random_layers, sizes_of, widened
from manifold_mpc.nn.network import Dense, Network, as_tensor
from manifold_mpc.nn.perceptron import GatedPerceptron, Perceptron
from manifold_mpc.runtime.layers import Affine, Gate, Relu, Softsign, Squash, apply

X = np.random.default_rng(0).standard_normal((200, 3))


@pytest.mark.parametrize("activation", [Relu(), Softsign()])
def test_torch_and_numpy_compute_the_same_map(activation):
    layers = random_layers([3, 9, 2, 5, 4], activation, np.random.default_rng(0), bottleneck=1)
    network = Perceptron(layers)
    with torch.no_grad():
        outputs, latent = network.with_latent(as_tensor(X))
        assert outputs.numpy() == pytest.approx(apply(layers, X), abs=1e-5)
        assert latent.numpy() == pytest.approx(apply(layers[:3], X), abs=1e-5)
    assert apply(network.export(), X) == pytest.approx(apply(layers, X), abs=1e-5)


def test_a_layer_that_cannot_be_trained_is_refused_by_name():
    with pytest.raises(TypeError, match="Squash"):
        Perceptron([Squash(1)])


def test_a_widened_network_starts_as_the_same_function():
    rng = np.random.default_rng(0)
    layers = random_layers([3, 16, 2, 16, 2], Softsign(), rng, bottleneck=1)
    wider = widened(layers, 24, rng)
    assert (sizes_of(wider), bottleneck_of(wider)) == ([3, 24, 2, 24, 2], 1)
    assert apply(wider, X) == pytest.approx(apply(layers, X))


class Linear(Network):
    """A network that is not a perceptron."""

    def __init__(self, n_in, n_out):
        super().__init__()
        self.layer = Dense(Affine(np.zeros((n_in, n_out)), np.zeros(n_out)))

    def forward(self, x):
        return self.layer(x)

    def export(self):
        return [self.layer.export()]


@pytest.mark.parametrize(
    ("lowest", "highest", "huber"),
    [(1, 1, 1 - 0.0125), (0.01, 0.01, 0.01**2 / 0.05), (-1, np.inf, 0), (1, np.inf, 1 - 0.0125)],
)
def test_the_imitation_loss_is_the_huber_distance_to_the_right_outputs(lowest, highest, huber):
    """The network returns zero, which is right for its second output."""
    bounds = [np.tile([each, 0], (len(X), 1)) for each in (lowest, highest)]
    loss = imitation.ImitationLoss(imitation.Examples(X, *bounds, np.array([3, 1])), Joint())
    assert loss(Linear(3, 2), np.random.default_rng(0)).item() == pytest.approx(0.75 * huber, 1e-5)


def test_soap_fits_any_network_to_a_badly_conditioned_linear_map():
    """The inputs are nearly collinear, and the target is their small difference."""
    x = X[:, :1] + 0.01 * X
    y = (x[:, 1:2] - x[:, 2:]) * 3 + 0.5
    network, examples = Linear(3, 1), imitation.Examples(x, y, y, np.ones(1))
    imitation.train(network, examples, Joint(steps=1000, rate=0.05), np.random.default_rng(0))
    (found,) = network.export()
    assert [*found.weight[:, 0], *found.bias] == pytest.approx([0, 3, -3, 0.5], abs=0.02)


@pytest.mark.slow
def test_heads_fit_a_jump_that_one_head_cannot():
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 400)[:, None]
    wanted = np.where(x > 0.2, 1 - x, -1 + x / 2)
    network = GatedPerceptron([*random_layers([1, 16, 2 * 2], Softsign(), rng), Gate(2)])
    examples = imitation.Examples(x, wanted, wanted, np.ones(1))
    imitation.train(network, examples, Joint(steps=500), rng)
    fine = np.linspace(0, 0.4, 4001)[:, None]
    outputs = apply(network.export(), fine)
    assert outputs == pytest.approx(network(as_tensor(fine)).detach().numpy(), abs=1e-5)
    # Every output is on one of the two branches, and they meet at about the right place.
    on_upper = np.abs(outputs - (1 - fine)) < 0.05
    assert (on_upper | (np.abs(outputs - (fine / 2 - 1)) < 0.05)).all()
    assert fine[on_upper].min() == pytest.approx(0.2, abs=0.02)
