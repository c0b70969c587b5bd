"""A differentiable rollout: a network and the CasADi step in turn, under autograd."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_mpc.nn.network import Network
from manifold_mpc.training.fit.step import COSTS, Step


@dataclass(frozen=True)
class Dynamics:
    """The closed loop without its network."""

    step: Step
    n_u: int
    state_scales: np.ndarray
    """A typical size of each entry of the loop's state."""
    max_cotangent: float
    """The limit on the norm of each rollout's gradient, at each step."""

    def clipped(self, gradient: np.ndarray) -> np.ndarray:
        """Limits each row of a gradient at [state, output]. A row that is not finite becomes 0."""
        norms = np.sqrt(gradient**2 @ np.append(self.state_scales, np.ones(self.n_u)) ** 2)
        if not (norms <= self.max_cotangent).all():
            gradient *= np.minimum(self.max_cotangent / norms, 1)[:, None]
            gradient[~np.isfinite(norms)] = 0
        return gradient


class _Step(torch.autograd.Function):
    """(state, output) -> (next state, next features, [stage cost, penalty])."""

    @staticmethod
    def forward(
        context: Any, state: Tensor, output: Tensor, noise: np.ndarray, dynamics: Dynamics
    ) -> tuple[Tensor, Tensor, Tensor]:
        step, dtype = dynamics.step, output.numpy().dtype
        outcome, context.call = step.forward(state.numpy(), output.numpy().astype(float), noise)
        context.dynamics, context.dtype = dynamics, dtype
        return (
            torch.from_numpy(outcome[:, step.state_columns].copy()),
            torch.from_numpy(outcome[:, step.feature_columns].astype(dtype)),
            torch.from_numpy(outcome[:, COSTS]),
        )

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor, Tensor, None, None]:
        dynamics, step = context.dynamics, context.dynamics.step
        cotangent = np.concatenate([each.numpy() for each in cotangents], axis=1)
        gradient = dynamics.clipped(step.backward(context.call, cotangent))
        grad_output = gradient[:, step.n_state :].astype(context.dtype)
        return (
            torch.from_numpy(gradient[:, : step.n_state]),
            torch.from_numpy(grad_output),
            None,
            None,
        )


class _Terminal(torch.autograd.Function):
    """state -> [terminal cost, terminal penalty]."""

    @staticmethod
    def forward(context: Any, state: Tensor, step: Step) -> Tensor:
        values = torch.from_numpy(step.terminal(state.numpy()))
        context.jacobian = values[:, 2:].reshape(len(state), 2, -1)
        return values[:, :2].clone()

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        return (cotangent[:, :, None] * context.jacobian).sum(dim=1), None


class _Tail(torch.autograd.Function):
    """The identity on (state, features). Its gradient is that of staying there for more steps.

    It repeats the backward pass of the last step, which is the adjoint at a steady state.
    """

    @staticmethod
    def forward(context: Any, *arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
        *outcome, context.before, context.after, context.count = arguments
        return tuple(each.clone() for each in outcome)

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        *grad_end, grad_costs = cotangents
        for _ in range(context.count):
            grad_end = list(
                torch.autograd.grad(
                    context.after, context.before, [*grad_end, grad_costs], retain_graph=True
                )
            )
        return *grad_end, grad_costs, None, None, None


def roll_out(
    network: Network,
    dynamics: Dynamics,
    initial_state: np.ndarray,
    noise: np.ndarray,
    tail: int = 0,
    first_heads: np.ndarray | None = None,
) -> tuple[Tensor, Tensor]:
    """Runs a batch of closed loops, for as many steps as the (steps, runs, n) `noise` has.

    It returns [cost, penalty] of each step and run, and of each run's last state. With a `tail`,
    the gradient is as if each run then stayed where it is for so many steps. `first_heads` are the
    heads that give each run's first control input, whatever their scores, or -1 for the gate's.
    """

    def law(features: Tensor, imposed: np.ndarray | None = None) -> Tensor:
        if imposed is None:
            return network(features)[:, : dynamics.n_u]
        scores, outputs = network.heads(features)
        heads = np.where(imposed < 0, scores.argmax(dim=1).numpy(), imposed)
        return outputs[np.arange(len(heads)), : dynamics.n_u, heads]

    dtype = next(network.parameters()).dtype
    state = torch.from_numpy(initial_state)
    features = torch.from_numpy(dynamics.step.features(initial_state)).to(dtype)
    stages: list[Tensor] = []
    for step_noise in noise:
        before = state, features
        output = law(features, None if stages else first_heads)
        state, features, stage = _Step.apply(state, output, step_noise, dynamics)
        stages.append(stage)
    if tail:
        before = before[0].detach().requires_grad_(), before[1].detach().requires_grad_()
        after = _Step.apply(before[0], law(before[1]), noise[-1], dynamics)
        state, _, stages[-1] = _Tail.apply(state, features, stages[-1], before, after, tail)
    return torch.stack(stages), terminal_terms(state, dynamics)


def terminal_terms(state: Tensor, dynamics: Dynamics) -> Tensor:
    """Returns [terminal cost, terminal penalty] of each run's last state."""
    return _Terminal.apply(state, dynamics.step)
