"""Training the network on the MPC's own cost, by backpropagation through time.

Its rollouts need no solve, so they can begin at any number of initial states.
"""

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
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.training.data.curriculum import Curriculum
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.data.disturbances import RecordedDisturbances
from manifold_mpc.training.fit.fused_rollout import can_fuse, roll_out_fused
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
    cost_floor: float = ROLLOUTS.cost_floor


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
    optimizer = Soap(body)
    usual_norm = imitation_norm = 0.0
    for step in progress(range(1, settings.steps + 1), "closed-loop steps"):
        stages, terminal = simulate(body, rollouts, curriculum.draw(), curriculum.rng)
        loss, penalty = closed_loop_loss(stages, terminal, rollouts.mean_cost, settings.cost_floor)
        if rollouts.disturbances:  # these did not begin at the curriculum's initial states
            penalty[_DISTURBED] = 0
        curriculum.report(penalty)

        gradient = optimizer.gradient(loss)
        if not np.isfinite(norm := gradient.norm().item()):
            continue
        usual_norm = usual_norm or norm
        clipped_norm = min(norm, ROLLOUTS.max_gradient_growth * usual_norm)
        gradient *= clipped_norm / (norm + 1e-30)
        usual_norm += ROLLOUTS.norm_smoothing * (clipped_norm - usual_norm)

        imitation = optimizer.gradient(imitation_loss(body, rng))
        imitation_norm += ROLLOUTS.norm_smoothing * (imitation.norm().item() - imitation_norm)
        balance = settings.imitation_ratio * usual_norm / (imitation_norm + 1e-30)
        imitation_weight = max(ROLLOUTS.imitation_weight, balance)
        rate = settings.rate * schedule(step / settings.steps)
        optimizer.step(imitation + gradient / imitation_weight, rate)
    return replace(network, body=body.export())


def closed_loop_loss(
    stages: Tensor, terminal: Tensor, mean_cost: float, cost_floor: float
) -> tuple[Tensor, np.ndarray]:
    """Returns the mean over the rollouts of  w J + k log(1 + P / k),  and each rollout's P.

    J is a rollout's cost, P is its constraint penalty, and k is `penalty_knee`. The weight

        w = 1 / (2 max(mean_cost, C / costly)) + 1 / (2 (C + cost_floor * mean_cost))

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
    weight += 0.5 / (transient + cost_floor * mean_cost)
    knee = ROLLOUTS.penalty_knee
    loss = (weight * cost + knee * torch.log1p(penalty / knee)).mean()
    return loss, penalty.detach().numpy().copy()


def simulate(
    network: Network, rollouts: Rollouts, points: np.ndarray, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Rolls the network out from these points, with noise and disturbances in some rollouts."""
    model, step, count = rollouts.loop.model, rollouts.step, len(points)
    n_x, n_noise = model.n_x, len(rollouts.noise)
    noise = np.zeros((rollouts.length, count, n_noise + model.n_p))
    process, sensors = np.split(rollouts.noise, [n_x])
    noise[:, _NOISY, :n_x] = process * rng.standard_normal(noise[:, _NOISY, :n_x].shape)
    if sensors.any():
        noise[:, :, n_x:n_noise] = sensors * rng.standard_normal(noise[:, :, n_x:n_noise].shape)
    if rollouts.disturbances:
        points = points.copy()
        disturbed = len(points[_DISTURBED])
        points[_DISTURBED], recorded = rollouts.disturbances.draw(rng, disturbed, rollouts.length)
        noise[:, _DISTURBED, :n_x] += recorded[:, :, :n_x]
        noise[:, _DISTURBED, n_noise:] = recorded[:, :, n_x:]
    state = rollouts.loop.initialize(points)
    scales = np.pad(rollouts.loop.scales(state), (0, step.n_extra))
    # The loss is a mean, so each rollout's share of the gradient is that much smaller.
    dynamics = Dynamics(step, model.n_u, scales, max_cotangent=ROLLOUTS.max_cotangent / count)
    state = np.pad(state, ((0, 0), (0, step.n_extra)))
    run = roll_out_fused if can_fuse(network) else roll_out
    return run(network, dynamics, state, noise, rollouts.tail)
