"""The batches of differentiable rollouts on which a network is trained."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from manifold_mpc.nn.network import Network, as_tensor
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.training.data.disturbances import RecordedDisturbances
from manifold_mpc.training.data.tuning import CURRICULUM
from manifold_mpc.training.fit.fused_rollout import FusedRollout, can_fuse
from manifold_mpc.training.fit.rollout import Dynamics, roll_out
from manifold_mpc.training.fit.step import Step
from manifold_mpc.training.fit.tuning import ROLLOUTS

NOISY = slice(None, None, ROLLOUTS.noisy_interval)
DISTURBED = slice(1, None, ROLLOUTS.disturbed_interval)
"""The rollouts of a batch that have process noise, and those that replay disturbances."""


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
        noise[:, NOISY, :n_x] = process * rng.standard_normal(noise[:, NOISY, :n_x].shape)
        if sensors.any():
            noise[:, :, n_x:n_noise] = sensors * rng.standard_normal(noise[:, :, n_x:n_noise].shape)
        if rollouts.disturbances:
            points = points.copy()
            count = len(points[DISTURBED])
            points[DISTURBED], recorded = rollouts.disturbances.draw(rng, count, rollouts.length)
            noise[:, DISTURBED, :n_x] += recorded[:, :, :n_x]
            noise[:, DISTURBED, n_noise:] = recorded[:, :, n_x:]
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
