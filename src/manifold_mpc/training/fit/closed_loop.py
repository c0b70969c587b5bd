"""Training the network on the MPC's own cost, by backpropagation through time.

Its rollouts need no solve, so they can begin at any number of initial states.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from manifold_mpc.config.controllers import Joint
from manifold_mpc.nn.imitation import ImitationLoss
from manifold_mpc.nn.network import Network, as_tensor
from manifold_mpc.nn.optimizers import Soap, schedule
from manifold_mpc.progress import progress
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.training.data.curriculum import Curriculum
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.data.disturbances import RecordedDisturbances
from manifold_mpc.training.data.tuning import CURRICULUM
from manifold_mpc.training.fit.fused_rollout import FusedRollout, can_fuse
from manifold_mpc.training.fit.imitation import examples_for
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.training.fit.rollout import Dynamics, roll_out
from manifold_mpc.training.fit.step import Step
from manifold_mpc.training.fit.tuning import ROLLOUTS

_NOISY = slice(None, None, ROLLOUTS.noisy_interval)
_DISTURBED = slice(1, None, ROLLOUTS.disturbed_interval)
_DIVERGED = 1e30  # stands for a cost that is not finite, and gives its rollout no weight


@dataclass(frozen=True)
class ClosedLoopSettings:
    """How long and how boldly a network is trained through the closed loop."""

    steps: int
    rate: float
    """The peak learning rate."""
    imitation_ratio: float
    """The imitation loss's gradient is scaled to at least so many times the closed loop's."""
    least_cost: float = ROLLOUTS.least_cost


@dataclass(frozen=True)
class Rollouts:
    """What all training rollouts of a round have in common."""

    step: Step
    loop: NominalLoop
    length: int
    mean_cost: float
    """The MPC's mean cost of a run, above its floor."""
    noise: np.ndarray
    """The standard deviations of the noise on the states, and then on the measurements."""
    disturbances: RecordedDisturbances | None = None
    tail: int = 0
    """The steps for which a rollout is taken to stay at its last state."""


class GradientBalance:
    """Combines the gradients of  closed-loop loss + lambda * imitation loss.

    lambda follows the running means of both gradients' norms, so that the second term's is `ratio`
    times the first's. It begins higher, which keeps the first steps near the demonstrations.
    """

    def __init__(self, ratio: float) -> None:
        self._ratio = ratio
        self._closed_loop_norm = self._imitation_norm = 0.0

    def __call__(self, closed_loop: Tensor, imitation: Tensor) -> Tensor:
        """Returns the combined gradient over lambda, whose size stays steady for the optimizer."""
        norm, smoothing = closed_loop.norm().item(), ROLLOUTS.norm_smoothing
        self._closed_loop_norm = self._closed_loop_norm or norm
        clipped_norm = min(norm, ROLLOUTS.max_gradient_growth * self._closed_loop_norm)
        clipped = closed_loop * (clipped_norm / (norm + 1e-30))
        self._closed_loop_norm += smoothing * (clipped_norm - self._closed_loop_norm)
        self._imitation_norm += smoothing * (imitation.norm().item() - self._imitation_norm)
        balanced = self._ratio * self._closed_loop_norm / (self._imitation_norm + 1e-30)
        return clipped / max(ROLLOUTS.imitation_weight, balanced) + imitation


@np.errstate(all="ignore")
def train(
    network: PolicyNetwork,
    rollouts: Rollouts,
    curriculum: Curriculum,
    demonstrations: Demonstrations,
    interface: Interface,
    settings: ClosedLoopSettings,
    rng: np.random.Generator,
) -> PolicyNetwork:
    """Minimizes the closed-loop loss plus a multiple of the imitation loss."""
    body = network.trainable()
    imitation_loss = ImitationLoss(examples_for(network, demonstrations, interface), Joint())
    optimizer, simulate = Soap(body), Simulator(body, rollouts, settings.steps)
    balance = GradientBalance(settings.imitation_ratio)
    for step in progress(range(1, settings.steps + 1), "closed-loop steps"):
        stages, terminal = simulate(curriculum.draw(), curriculum.rng)
        loss, penalty = closed_loop_loss(stages, terminal, rollouts.mean_cost, settings.least_cost)
        if rollouts.disturbances:  # these did not begin at the curriculum's initial states
            penalty[_DISTURBED] = 0
        curriculum.report(penalty)

        gradient = optimizer.gradient(loss)
        if gradient.norm().isfinite():
            imitation_gradient = optimizer.gradient(imitation_loss(body, rng))
            rate = settings.rate * schedule(step / settings.steps)
            optimizer.step(balance(gradient, imitation_gradient), rate)
    return replace(network, body=body.export())


def closed_loop_loss(
    stages: Tensor, terminal: Tensor, mean_cost: float, least_cost: float
) -> tuple[Tensor, np.ndarray]:
    """Returns the mean over the rollouts of  w J + k log(1 + P / k),  and each rollout's P.

    J is a rollout's cost, and k is `penalty_knee`. P is its constraint penalty, or zero if it has
    process noise. `stages` and `terminal` hold the two as [cost, penalty]. The weight

        w = 1 / (2 max(mean_cost, C / costly)) + 1 / (2 (C + least_cost * mean_cost))

    counts as a constant. C is the cost above that of the rollout's cheapest step. The first term
    of w lowers the mean cost ratio, and the second lowers each rollout's own ratio.
    """
    stages = stages.nan_to_num(nan=_DIVERGED, posinf=_DIVERGED)
    terminal = terminal.nan_to_num(nan=_DIVERGED, posinf=_DIVERGED)
    cost, penalty = (stages.sum(dim=0) + terminal).unbind(dim=1)
    counted = torch.ones(len(penalty), dtype=torch.bool)
    counted[_NOISY] = False
    penalty = torch.where(counted, penalty, 0)

    stage_costs = stages.detach()[:, :, 0]
    transient = (stage_costs - stage_costs.amin(dim=0)).sum(dim=0)
    weight = 0.5 / (transient / ROLLOUTS.costly).clamp(min=mean_cost)
    weight += 0.5 / (transient + least_cost * mean_cost)
    knee = ROLLOUTS.penalty_knee
    loss = (weight * cost + knee * torch.log1p(penalty / knee)).mean()
    return loss, penalty.detach().numpy().copy()


class Simulator:
    """Rolls a network out from batches of points, with noise and disturbances in some rollouts."""

    def __init__(self, network: Network, rollouts: Rollouts, batches: int) -> None:
        """`batches` is how often it will be called."""
        self._network, self._rollouts = network, rollouts
        loop, step, runs = rollouts.loop, rollouts.step, CURRICULUM.batch
        scales = np.pad(loop.scales(loop.initialize(loop.model.box)), (0, step.n_extra))
        # The loss is a mean, so each rollout's share of the gradient is that much smaller.
        self._dynamics = Dynamics(step, loop.model.n_u, scales, ROLLOUTS.max_cotangent / runs)
        self._noise_shape = (rollouts.length, runs, len(rollouts.noise) + loop.model.n_p)
        self._roll_out: Callable[..., tuple[Tensor, Tensor]] = roll_out
        if batches * rollouts.length >= ROLLOUTS.compiled_steps and can_fuse(network, step, runs):
            self._roll_out = FusedRollout(network, self._dynamics, self._noise_shape)

    def __call__(
        self, points: np.ndarray, rng: np.random.Generator, first_heads: np.ndarray | None = None
    ) -> tuple[Tensor, Tensor]:
        """Returns [cost, penalty] of each step and run, and of each run's last state."""
        rollouts = self._rollouts
        n_x, n_noise = rollouts.loop.model.n_x, len(rollouts.noise)
        noise = np.zeros(self._noise_shape)
        process, sensors = np.split(rollouts.noise, [n_x])
        noise[:, _NOISY, :n_x] = process * rng.standard_normal(noise[:, _NOISY, :n_x].shape)
        if sensors.any():
            noise[:, :, n_x:n_noise] = sensors * rng.standard_normal(noise[:, :, n_x:n_noise].shape)
        if rollouts.disturbances:
            points = points.copy()
            count = len(points[_DISTURBED])
            points[_DISTURBED], recorded = rollouts.disturbances.draw(rng, count, rollouts.length)
            noise[:, _DISTURBED, :n_x] += recorded[:, :, :n_x]
            noise[:, _DISTURBED, n_noise:] = recorded[:, :, n_x:]
        state = self._initial_state(points)
        return self._roll_out(
            self._network, self._dynamics, state, noise, rollouts.tail, first_heads
        )

    def features(self, points: np.ndarray) -> Tensor:
        """Returns what the network is given at the first step from each point."""
        return as_tensor(self._rollouts.step.features(self._initial_state(points)))

    def _initial_state(self, points: np.ndarray) -> np.ndarray:
        extra = np.zeros((len(points), self._rollouts.step.n_extra))
        return np.hstack([self._rollouts.loop.initialize(points), extra])
