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
from manifold_mpc.nn.network import Network
from manifold_mpc.nn.optimizers import Soap, schedule
from manifold_mpc.progress import progress
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.training.data.curriculum import Curriculum
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.fit.gate import CHOSEN, RIVAL, HeadPairs
from manifold_mpc.training.fit.imitation import examples_for
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.training.fit.simulator import DISTURBED, NOISY, Rollouts, Simulator
from manifold_mpc.training.fit.tuning import ROLLOUTS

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
    hard_state_usages: Callable[[PolicyNetwork], np.ndarray] | None = None,
) -> PolicyNetwork:
    """Minimizes the closed-loop loss plus a multiple of the imitation loss.

    `hard_state_usages` tells how badly a network does from each of the curriculum's hard states.
    """
    body = network.trainable()
    imitation_loss = ImitationLoss(examples_for(network, demonstrations, interface), Joint())
    optimizer, simulate = Soap(body), Simulator(body, rollouts, settings.steps)
    balance = GradientBalance(settings.imitation_ratio)
    for step in progress(range(1, settings.steps + 1), "closed-loop steps"):
        if hard_state_usages and (step - 1) % ROLLOUTS.priority_interval == 0:
            curriculum.prioritize(hard_state_usages(replace(network, body=body.export())))
        loss = _batch_loss(body, simulate, rollouts, curriculum, settings.least_cost)
        gradient = optimizer.gradient(loss)
        if gradient.norm().isfinite():
            imitation_gradient = optimizer.gradient(imitation_loss(body, rng))
            rate = settings.rate * schedule(step / settings.steps)
            optimizer.step(balance(gradient, imitation_gradient), rate)
    return replace(network, body=body.export())


def _batch_loss(
    body: Network,
    simulate: Simulator,
    rollouts: Rollouts,
    curriculum: Curriculum,
    least_cost: float,
) -> Tensor:
    """Draws a batch of initial states, rolls the network out from them, and returns the loss."""
    points, pairs, first_heads = curriculum.draw(), None, None
    if body.n_heads > 1:
        candidates = curriculum.draw_candidates()
        scores, _ = body.heads(simulate.features(candidates))
        pairs = HeadPairs(candidates, scores, len(points), curriculum.rng)
        points, first_heads = pairs.placed_in(points), pairs.first_heads
    stages, terminal = simulate(points, curriculum.rng, first_heads)
    loss, penalty = closed_loop_loss(stages, terminal, rollouts.mean_cost, least_cost, pairs)
    # These rollouts did not begin at the curriculum's initial states.
    if rollouts.disturbances:
        penalty[DISTURBED] = np.nan
    if pairs:
        penalty[CHOSEN] = penalty[RIVAL] = np.nan
    cost = _transient_cost(stages).numpy()
    cost[NOISY] = np.nan
    curriculum.report(cost, penalty)
    return loss


def _transient_cost(stages: Tensor) -> Tensor:
    """Returns each rollout's cost above that of its cheapest step."""
    stage_costs = stages.detach()[:, :, 0]
    return (stage_costs - stage_costs.amin(dim=0)).sum(dim=0)


def closed_loop_loss(
    stages: Tensor,
    terminal: Tensor,
    mean_cost: float,
    least_cost: float,
    pairs: HeadPairs | None = None,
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
    counted[NOISY] = False
    penalty = torch.where(counted, penalty, 0)

    transient = _transient_cost(stages)
    weight = 0.5 / (transient / ROLLOUTS.costly).clamp(min=mean_cost)
    weight += 0.5 / (transient + least_cost * mean_cost)
    damped = ROLLOUTS.penalty_knee * torch.log1p(penalty / ROLLOUTS.penalty_knee)
    loss = pairs.loss(weight, cost, damped) if pairs else (weight * cost + damped).mean()
    return loss, penalty.detach().numpy().copy()
