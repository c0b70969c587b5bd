"""The rollout of a softsign perceptron as one autograd function, whose two passes are in C.

It computes what `rollout.roll_out` does, and a test holds it to that. A rollout is thousands of
operations on small arrays, so autograd's bookkeeping takes far longer than the arithmetic. This is
the only gradient in training that autograd does not derive. Any other network takes the general
way, and so does every network on a machine without a C compiler.
"""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_mpc.compiler import CompilerError, library_for_this_processor, render_c
from manifold_mpc.nn.network import Network
from manifold_mpc.nn.perceptron import GatedPerceptron, Perceptron
from manifold_mpc.runtime.layers import Softsign
from manifold_mpc.symbolic.vectorized import LANES
from manifold_mpc.training.fit.rollout import Dynamics, terminal_terms
from manifold_mpc.training.fit.step import Step

_PADDING = 16  # the floats in the widest vector register


def can_fuse(network: Network, step: Step, runs: int) -> bool:
    """Returns whether `FusedRollout` can run this network and this step, for so many runs."""
    perceptron = network.perceptron if isinstance(network, GatedPerceptron) else network
    return (
        isinstance(perceptron, Perceptron)
        and set(perceptron.activations) <= {Softsign(), None}
        and runs % LANES == 0
        and _library() is not None
        and step.in_c is not None
    )


class FusedRollout:
    """Takes and returns the same as `rollout.roll_out`, for rollouts of one shape.

    It keeps one rollout's activations, so each gradient must be taken before the next call.
    """

    def __init__(self, network: Network, dynamics: Dynamics, noise_shape: tuple[int, ...]) -> None:
        perceptron = network.perceptron if isinstance(network, GatedPerceptron) else network
        assert isinstance(perceptron, Perceptron)
        steps, runs, n_noise = noise_shape
        n_state, n_u, heads = dynamics.step.n_state, dynamics.n_u, network.n_heads
        shapes = [tuple(layer.weight.shape) for layer in network.dense_layers()]
        shapes[-1] = (shapes[-1][0], n_u if heads == 1 else heads * (1 + n_u))
        self._layers = [
            _Layer(n_in, n_out, softsign=activation is not None, steps=steps, runs=runs)
            for (n_in, n_out), activation in zip(shapes, perceptron.activations, strict=True)
        ]
        self._layer_structs = np.concatenate([layer.struct for layer in self._layers])
        self._first_heads, self._heads = np.empty(runs, np.int64), np.empty((steps, runs), np.int64)
        self._noise, self._states = np.empty(noise_shape), np.empty((steps + 1, runs, n_state))
        self._outputs, self._stages = np.empty((steps, runs, n_u)), np.empty((steps, runs, 2))
        self._outcome = np.empty((runs, n_state + shapes[0][0] + 2))
        self._last_output = np.empty_like(self._layers[-1].cotangent[0])
        self._struct = _struct(
            *(runs, steps, len(shapes), heads, n_u, n_state, n_noise),
            *(self._layer_structs, self._first_heads, self._heads, self._noise, self._states),
            *(self._outputs, self._stages, self._outcome, self._last_output),
        )

    def __call__(
        self,
        network: Network,
        dynamics: Dynamics,
        initial_state: np.ndarray,
        noise: np.ndarray,
        tail: int = 0,
        first_heads: np.ndarray | None = None,
    ) -> tuple[Tensor, Tensor]:
        features = dynamics.step.features(initial_state)
        self._layers[0].input[0, :, : features.shape[1]] = features
        self._states[0], self._noise[:] = initial_state, noise
        self._first_heads[:] = -1 if first_heads is None else first_heads
        stages, state = _Rollout.apply(self, dynamics, tail, *network.parameters())
        return stages, terminal_terms(state, dynamics)

    def forward(self, dynamics: Dynamics, parameters: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Returns [cost, penalty] of each step and run, and the last states."""
        for layer, weight, bias in zip(
            self._layers, parameters[::2], parameters[1::2], strict=True
        ):
            layer.set(weight.numpy(), bias.numpy())
        _call("forward", self._struct, _functions(dynamics)[0])
        return torch.tensor(self._stages), torch.tensor(self._states[-1])

    def backward(
        self, dynamics: Dynamics, tail: int, grad_stages: Tensor, grad_last_state: Tensor
    ) -> list[np.ndarray]:
        """Returns the gradient at each layer's weight and bias, as far as the rollout uses them."""
        runs, n_state = grad_last_state.shape
        self._outcome[:] = 0
        self._outcome[:, :n_state] = grad_last_state.numpy()
        _call(
            "backward",
            self._struct,
            _functions(dynamics)[1],
            ctypes.c_long(tail),
            np.ascontiguousarray(grad_stages.numpy()),
            np.append(dynamics.state_scales, np.ones(dynamics.n_u)),
            ctypes.c_double(dynamics.max_cotangent),
            np.empty((runs, n_state + dynamics.n_u)),
            np.empty_like(self._layers[0].input[0]),
        )
        return [gradient for layer in self._layers for gradient in layer.gradients()]


class _Layer:
    """The arrays of the C struct `Layer`."""

    def __init__(self, n_in: int, n_out: int, softsign: bool, steps: int, runs: int) -> None:
        self._n_in, self._n_out = n_in, n_out
        padded_in, padded_out = n_in + -n_in % _PADDING, n_out + -n_out % _PADDING
        self._weight = _aligned_zeros(padded_in, padded_out)
        self._transposed = _aligned_zeros(padded_out, padded_in)
        self._bias = _aligned_zeros(padded_out)
        self.input = _aligned_zeros(steps + 1, runs, padded_in)
        self.cotangent = _aligned_zeros(steps, runs, padded_out)
        self.struct = _struct(
            *(n_in, n_out, padded_in, padded_out, softsign),
            *(self._weight, self._transposed, self._bias, self.input, self.cotangent),
        )

    def set(self, weight: np.ndarray, bias: np.ndarray) -> None:
        self._weight[: self._n_in, : self._n_out] = weight[:, : self._n_out]
        self._transposed[:] = self._weight.T
        self._bias[: self._n_out] = bias[: self._n_out]

    def gradients(self) -> tuple[np.ndarray, np.ndarray]:
        steps, runs, padded_out = self.cotangent.shape
        both = _aligned_zeros(len(self._weight) + 1, padded_out)
        _call("layer_gradient", self.struct, ctypes.c_long(steps * runs), both)
        return both[: self._n_in, : self._n_out], both[-1, : self._n_out]


class _Rollout(torch.autograd.Function):
    """The weights and biases -> ([cost, penalty] of each step and run, the last states)."""

    @staticmethod
    def forward(context: Any, *arguments: Any) -> tuple[Tensor, Tensor]:
        rollout, dynamics, tail, *parameters = arguments
        context.kept = rollout, dynamics, tail, parameters
        return rollout.forward(dynamics, [each.detach() for each in parameters])

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        rollout, dynamics, tail, parameters = context.kept
        gradients = [np.zeros(each.shape, np.float32) for each in parameters]
        used = rollout.backward(dynamics, tail, *cotangents)
        for gradient, part in zip(gradients, used, strict=True):
            gradient[..., : part.shape[-1]] = part
        return None, None, None, *map(torch.from_numpy, gradients)


@cache
def _library() -> ctypes.CDLL | None:
    if ctypes.sizeof(ctypes.c_long) != 8:
        return None
    try:
        return library_for_this_processor(render_c(Path(__file__).with_suffix(".c.j2")), "-O2")
    except CompilerError:
        return None


def _call(name: str, *arguments: Any) -> None:
    """Calls a C function, and passes each array as a pointer."""
    converted = [each.ctypes if isinstance(each, np.ndarray) else each for each in arguments]
    getattr(_library(), name)(*converted)


def _functions(dynamics: Dynamics) -> tuple[Any, Any]:
    assert dynamics.step.in_c
    return dynamics.step.in_c


def _struct(*fields: int | np.ndarray) -> np.ndarray:
    """Returns a C struct of `long` numbers and of pointers, which are equally wide."""
    values = [each.ctypes.data if isinstance(each, np.ndarray) else each for each in fields]
    return np.array(values, np.int64)


def _aligned_zeros(*shape: int) -> np.ndarray:
    """Returns floats that begin on a cache line, as those of torch do."""
    return torch.zeros(shape).numpy()
