"""The rollout of a softsign perceptron as one autograd function, with a hand-written backward pass.

It computes what `rollout.roll_out` does, and a test holds it to that. A rollout is thousands of
operations on small arrays, so autograd's bookkeeping takes longer than the arithmetic. This is the
only gradient in training that autograd does not derive. Any other network takes the general way.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_mpc.nn.network import Network
from manifold_mpc.nn.perceptron import Perceptron
from manifold_mpc.runtime.layers import Softsign
from manifold_mpc.training.fit.rollout import Dynamics, terminal_terms
from manifold_mpc.training.fit.step import COSTS

# Each layer's input, with a last row of ones for the bias, and 1 + |y| if a softsign follows it.
Activations = list[tuple[np.ndarray, np.ndarray | None]]


def can_fuse(network: Network) -> bool:
    """Returns whether `roll_out_fused` can run this network."""
    return isinstance(network, Perceptron) and set(network.activations) <= {Softsign(), None}


def roll_out_fused(
    network: Network,
    dynamics: Dynamics,
    initial_state: np.ndarray,
    noise: np.ndarray,
    tail: int = 0,
) -> tuple[Tensor, Tensor]:
    """Takes and returns the same as `rollout.roll_out`."""
    assert isinstance(network, Perceptron)
    matrices = [torch.vstack([layer.weight, layer.bias]).T for layer in network.dense_layers()]
    matrices[-1] = matrices[-1][: dynamics.n_u]
    activated = [activation is not None for activation in network.activations]
    stages, state = _Rollout.apply(dynamics, initial_state, noise, tail, activated, *matrices)
    return stages, terminal_terms(state, dynamics)


class _Rollout(torch.autograd.Function):
    """The layers' [weight, bias] -> ([cost, penalty] of each step and run, the last states)."""

    @staticmethod
    def forward(context: Any, *arguments: Any) -> tuple[Tensor, Tensor]:
        dynamics, state, noise, tail, activated, *tensors = arguments
        step, matrices = dynamics.step, [np.ascontiguousarray(each.numpy()) for each in tensors]
        features, stages, calls = step.features(state), np.empty((len(noise), len(state), 2)), []
        for k, step_noise in enumerate(noise):
            output, activations = _forward(matrices, activated, features.T)
            outcome, call = step.forward(state, np.ascontiguousarray(output.T, float), step_noise)
            state = outcome[:, step.state_columns].copy()
            features = outcome[:, step.feature_columns]
            stages[k] = outcome[:, COSTS]
            calls.append((activations, call))
        context.kept = dynamics, tail, matrices, calls
        return torch.from_numpy(stages), torch.from_numpy(state)

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        dynamics, tail, matrices, calls = context.kept
        grad_stages, grad_last_state = (each.numpy() for each in cotangents)
        step, n_state, last = dynamics.step, dynamics.step.n_state, len(calls) - 1
        n_features = matrices[0].shape[1] - 1
        cotangent = np.zeros((len(grad_last_state), n_state + n_features + 2))
        cotangent[:, step.state_columns] = grad_last_state
        gradients = [np.zeros_like(matrix) for matrix in matrices]
        for k in reversed(range(len(calls) + tail)):
            activations, call = calls[min(k, last)]
            cotangent[:, COSTS] = grad_stages[min(k, last)]
            gradient = dynamics.clipped(step.backward(call, cotangent))
            grad_output = np.ascontiguousarray(gradient[:, n_state:].T, matrices[0].dtype)
            # The tail only gives the gradient at the last state, and none at the weights.
            grad_features = _backward(
                matrices, activations, grad_output, gradients if k <= last else []
            )
            cotangent[:, step.state_columns] = gradient[:, :n_state]
            cotangent[:, step.feature_columns] = grad_features.T
        return None, None, None, None, None, *map(torch.from_numpy, gradients)


def _forward(
    matrices: list[np.ndarray], activated: list[bool], x: np.ndarray
) -> tuple[np.ndarray, Activations]:
    """Runs the perceptron on a batch with one column a run."""
    activations: Activations = []
    values = np.empty((len(x) + 1, x.shape[1]), matrices[0].dtype)
    values[:-1] = x
    for matrix, has_softsign in zip(matrices, activated, strict=True):
        given, values = values, np.empty((len(matrix) + 1, x.shape[1]), matrix.dtype)
        given[-1] = 1
        y, denominator = matrix.dot(given, values[:-1]), None
        if has_softsign:
            denominator = np.abs(y)
            denominator += 1
            y /= denominator
        activations.append((given, denominator))
    return values[:-1], activations


def _backward(
    matrices: list[np.ndarray],
    activations: Activations,
    cotangent: np.ndarray,
    gradients: list[np.ndarray],
) -> np.ndarray:
    """Returns the gradient at the perceptron's input, and adds to any `gradients` of its layers."""
    for index in reversed(range(len(matrices))):
        given, denominator = activations[index]
        if denominator is not None:
            cotangent /= denominator * denominator
        if gradients:
            gradients[index] += cotangent.dot(given.T)
        cotangent = matrices[index].T.dot(cotangent)[:-1]
    return cotangent
