"""The steady-state offset correction, which gives the controller the MPC's steady states.

A network's small error at a set point becomes an offset that lasts for ever. Damped Gauss-Newton
steps take that error out, with the smallest change of the weights that does so.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from manifold_mpc.nn.network import Network
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.input_set import InputSet
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.layers import Layer, apply
from manifold_mpc.seeds import thin
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.training.fit.tuning import OFFSET


def correct_offset(
    network: PolicyNetwork,
    demonstrations: Demonstrations,
    interface: Interface,
    input_set: InputSet | None,
) -> PolicyNetwork:
    """Returns the network that best matches the steady states, of those that change little else.

    That is `network` itself if no correction is safe.
    """
    n_u = len(interface.inputs)
    rows = np.flatnonzero(demonstrations.at_steady_state)
    steady = demonstrations.take(rows[thin(len(rows), OFFSET.steady_state_equations // n_u)])
    other_rows = thin(len(demonstrations.x), OFFSET.checked_rows)
    at_steady = apply(network.preprocessing, steady.x)
    elsewhere = apply(network.preprocessing, demonstrations.x[other_rows])
    held = elsewhere[thin(len(elsewhere), OFFSET.held_equations // n_u)]

    def outputs(body: list[Layer], features: np.ndarray) -> np.ndarray:
        return apply(body, features)[:, :n_u]

    controller = Controller(network.layers, interface, {}, move_set=input_set)
    scale = np.diag(network.output_scaling.weight)[:n_u]
    present, before = outputs(network.body, at_steady), outputs(network.body, elsewhere)
    # An output that clipping or projection turns into the right input may stay where it is.
    is_right = np.abs(steady.policy[:, 0] - controller(steady.x)) < 1e-6 * scale
    optimal = (steady.policy[:, 0] - network.output_scaling.bias[:n_u]) / scale
    wanted = np.where(is_right, present, optimal)
    usual_error = np.abs(controller(demonstrations.x) - demonstrations.policy[:, 0]) / scale
    correction = np.mean((wanted - present) ** 2)
    allowed_change = OFFSET.max_side_effect**2 * correction + np.median(usual_error) ** 2

    features = np.vstack([at_steady, held])
    targets = np.vstack([wanted, outputs(network.body, held)])
    softness = np.repeat([1.0, OFFSET.held_softness], [len(at_steady), len(held)])
    candidates = [network.body]
    for damping in OFFSET.dampings:
        trained = network.trainable().double()
        for count in (len(features), len(at_steady)):  # then without the held rows, if that is safe
            for _ in range(OFFSET.steps):
                gauss_newton_step(
                    trained, features[:count], targets[:count], damping * softness[:count]
                )
            body = trained.export()
            if np.mean((outputs(body, elsewhere) - before) ** 2) <= allowed_change:
                candidates.append(body)
    best = min(candidates, key=lambda body: np.abs(outputs(body, at_steady) - wanted).mean())
    return network if best is network.body else replace(network, body=best)


def gauss_newton_step(
    network: Network, features: np.ndarray, targets: np.ndarray, damping: np.ndarray
) -> None:
    """Changes the weights by J' (J J' + D)^-1 e, for a network in double precision.

    e holds the errors of the first outputs against `targets`, and J is their Jacobian at the
    weights. D holds each row's `damping`, times the mean diagonal of J J'.
    """
    count, n_u = targets.shape
    layers = network.dense_layers()
    calls: dict[torch.nn.Module, tuple[Tensor, Tensor]] = {}
    hooks = [
        layer.register_forward_hook(lambda module, given, y: calls.update({module: (given[0], y)}))
        for layer in layers
    ]
    # Each output gets a copy of its row, so that one backward pass differentiates all equations.
    outputs = network(torch.from_numpy(np.repeat(features, n_u, axis=0)))
    outputs = outputs[torch.arange(count * n_u), torch.arange(n_u).repeat(count)]
    for hook in hooks:
        hook.remove()
    gradients = torch.autograd.grad(outputs.sum(), [calls[layer][1] for layer in layers])
    with torch.no_grad():
        # A layer's part of a row of J is the outer product of its input and its output's gradient.
        parts = list(zip([calls[layer][0] for layer in layers], gradients, strict=True))
        gram = torch.zeros(len(outputs), len(outputs), dtype=outputs.dtype)
        for x, gradient in parts:
            gram.addcmul_((x @ x.T).add_(1), gradient @ gradient.T)
        gram.diagonal().add_(torch.from_numpy(np.repeat(damping, n_u)) * gram.diagonal().mean())
        errors = torch.from_numpy(targets.ravel()) - outputs
        factor, _ = torch.linalg.cholesky_ex(gram)
        multipliers = torch.cholesky_solve(errors[:, None], factor)
        for layer, (x, gradient) in zip(layers, parts, strict=True):
            layer.weight.add_(x.T @ (multipliers * gradient))
            layer.bias.add_((multipliers * gradient).sum(dim=0))
