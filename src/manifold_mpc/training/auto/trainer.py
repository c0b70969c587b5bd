"""The two ways in which `auto` improves on imitation: fine-tuning, and the offset correction."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import casadi as ca
import numpy as np

from manifold_mpc.features.dataset import Dataset
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.baseline import noise_levels
from manifold_mpc.simulation.costs import RolloutCost
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.auto.records import Round
from manifold_mpc.training.auto.score import hard_state_usages
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.data.disturbances import RecordedDisturbances
from manifold_mpc.training.fit import closed_loop
from manifold_mpc.training.fit.imitation import first_input_error
from manifold_mpc.training.fit.offset_correction import correct_offset
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.training.fit.simulator import Rollouts
from manifold_mpc.training.fit.step import Step
from manifold_mpc.training.fit.tuning import ROLLOUTS


@dataclass(frozen=True)
class RoundInputs:
    """The system's own policies, and the config's settings for one round."""

    data: Dataset
    """The training rows."""
    held_out: Dataset
    phi: np.ndarray | None
    """The manifold's coordinates of the training rows."""
    steps: int
    seed: int

    def record(self, network: PolicyNetwork, policies: int, actions: list[str]) -> Round:
        """Describes a network that was fitted to so many policies."""
        return Round(
            actions=actions,
            weights=network.count_weights(self.data.interface),
            policies=policies,
            heads=network.heads,
            train_error=first_input_error(network, self.data),
            held_out_error=first_input_error(network, self.held_out),
        )


class Trainer:
    """Trains networks through the closed loop of one context."""

    def __init__(self, inputs: RoundInputs, context: TrainingContext) -> None:
        self.inputs = inputs
        self.context = context
        self._steps: dict[tuple[bytes, bytes], Step] = {}

    def finetune(
        self,
        network: PolicyNetwork,
        settings: closed_loop.ClosedLoopSettings,
        rng: np.random.Generator,
        demonstrations: Demonstrations | None = None,
    ) -> PolicyNetwork:
        """Trains it by backpropagation through time. By default it stays near the MPC's inputs."""
        context, seed = self.context, self.inputs.seed
        disturbances = None
        if context.robust:
            disturbances = RecordedDisturbances.record(
                context.robust, context.feedback(network), generator(seed, "surprises")
            )
        rollouts = Rollouts(
            step=self._step(network),
            loop=context.loop(network),
            length=self.rollout_length,
            mean_cost=context.baseline.cost_scale.mean,
            noise=np.append(noise_levels(context.model, context.closed_loop), context.view.noise),
            disturbances=disturbances,
            tail=self.rollout_length if self._pays_at_steady_state else 0,
        )
        return closed_loop.train(
            network,
            rollouts,
            context.curriculum(network, generator(seed)),
            demonstrations or context.demonstrations,
            context.interface,
            settings,
            rng,
            self._hard_state_usages if len(context.hard_states.points) else None,
        )

    @property
    def correct_offset(self) -> Callable[[PolicyNetwork], PolicyNetwork] | None:
        """The steady-state offset correction, or None if the MPC was never seen to converge."""
        context = self.context
        if not context.demonstrations.at_steady_state.any():
            return None
        return partial(
            correct_offset,
            demonstrations=context.demonstrations,
            interface=context.interface,
            input_set=context.input_set,
        )

    def record(self, network: PolicyNetwork, actions: list[str]) -> Round:
        """Describes a network that was trained in this context."""
        return self.inputs.record(network, len(self.context.demonstrations.x), actions)

    @cached_property
    def rollout_length(self) -> int:
        """The steps of a training rollout, within which the MPC spends nearly all its cost."""
        stages = self._mpc_costs(self.context.baseline.steps).stages
        cost_left = np.cumsum(np.abs(stages - stages[:, -1:])[:, ::-1], axis=1)[:, ::-1]
        transients = (cost_left > ROLLOUTS.cost_left * cost_left[:, :1]).sum(axis=1)
        length = ROLLOUTS.length_factor * np.quantile(transients, ROLLOUTS.length_quantile)
        model = self.context.model
        length = max(model.horizon, np.clip(length, ROLLOUTS.min_length, ROLLOUTS.max_length))
        return int(min(length, model.problem.duration or length))

    def _hard_state_usages(self, network: PolicyNetwork) -> np.ndarray:
        context = self.context
        return hard_state_usages(context.baseline, context.loop(network), context.hard_states)

    def _step(self, network: PolicyNetwork) -> Step:
        """Returns the closed loop's step under the network's penalties. It is slow to build."""
        context, key = (
            self.context,
            (network.back_offs.tobytes(), network.penalty_weights.tobytes()),
        )
        if key not in self._steps:
            evaluator = context.baseline.evaluator
            violations = self._mpc_costs(self.rollout_length).peak_violations / evaluator.sizes
            usual = np.nan_to_num(np.quantile(violations, ROLLOUTS.length_quantile, axis=0))
            self._steps[key] = Step(context.mpc, evaluator, context.view, network, usual)
        return self._steps[key]

    def _mpc_costs(self, steps: int) -> RolloutCost:
        """Returns the costs of the first steps of the MPC's runs on the validation set."""
        baseline, usable = self.context.baseline, self.context.baseline.usable
        runs = Trajectory.joined([baseline[index].trajectory for index in usable.tolist()], steps)
        return baseline.evaluator(
            baseline.test_set.points[usable], baseline.p[usable][:, None], runs
        )

    @cached_property
    def _pays_at_steady_state(self) -> bool:
        """Whether another input would be cheaper for now at the MPC's steady states, as in heating.

        A rollout of finite length then gains by running the plant down, and training would learn
        that.
        """
        model, scaling = self.context.model, self.context.mpc.scaling
        steady = self.context.demonstrations.take(self.context.demonstrations.at_steady_state)
        x, p, _ = model.split(steady.points)
        gradient = model.function("gradient", ca.gradient(model.stage_cost, model.u))
        sizes = np.abs(rowwise(gradient, x, steady.policy[:, 0], p)) @ scaling.u_scale
        return bool(len(sizes) and np.median(sizes) > ROLLOUTS.min_steady_gradient * scaling.cost)
