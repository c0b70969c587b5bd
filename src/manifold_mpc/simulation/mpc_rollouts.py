"""Noise-free runs of the implicit MPC, which end when it has reached a steady state or a cycle."""

from dataclasses import dataclass, field, replace

import numpy as np

from manifold_mpc.model.plant import Plant
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.progress import progress
from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.laws import Implicit
from manifold_mpc.simulation.long_runs import drift, orbits
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.simulation.tuning import CONVERGENCE, DIVERGENCE, SIMULATION


@dataclass(frozen=True)
class MPCRollout:
    """One run of the MPC. It ends in NaN if it diverged or its solves kept failing."""

    trajectory: Trajectory
    points: np.ndarray
    solves: list[Solution]
    """One at each of `points`. On an orbit, they may cover only the start of the trajectory."""
    converged: bool
    slow_states: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    """Marks the states that still drift, if the run's transient is over."""

    @property
    def is_past_transient(self) -> bool:
        """Whether it ends at a steady state, or at one that moves with a slow mode."""
        return self.converged or bool(self.slow_states.any())


class MPCSimulator:
    """Simulates the nominal closed loop of the MPC, one run at a time."""

    def __init__(
        self,
        mpc: MPC,
        evaluator: CostEvaluator,
        always_multistart: bool = True,
        usual_cost_change: float = 0.0,
    ) -> None:
        """Unless `always_multistart`, more guesses are tried only if the first ones disagree.

        `usual_cost_change` is the fastest change of the stage cost in a typical transient.
        """
        self._usual_cost_change = usual_cost_change
        self._always_multistart = always_multistart
        self._mpc, self._evaluator, self._plant = mpc, evaluator, Plant(mpc.model)
        self._state_ranges = np.append(
            evaluator.relevant_ranges, np.ptp(mpc.model.box, axis=0)[mpc.model.n_x :]
        )
        self._periods = np.pad(mpc.model.periods, (0, len(self._state_ranges) - mpc.model.n_x))
        default_guesses = SIMULATION.first_guesses if mpc.starts > 1 else 1
        self._guesses = mpc.model.problem.solver.starts or default_guesses

    def run(
        self, start: np.ndarray, steps: int, most: int = 0, multistart: bool = True
    ) -> MPCRollout:
        """Simulates `steps` steps from `start`, and up to `most` while its transient lasts.

        Without `multistart`, the first step is solved from the usual guesses only.
        """
        model = self._mpc.model
        first = None if self._always_multistart and multistart else self._mpc.solve(start)
        if not first or (first.has_worse_optimum and multistart):
            first = self._mpc.solve(start, cold=range(self._guesses))
        law = Implicit(self._mpc, first=first)
        points, converged, period = [start], False, 0
        inputs: list[np.ndarray] = []
        while not (converged or period) and (
            len(inputs) < steps or self._converging(points, inputs, steps, most)
        ):
            x, p, _ = model.split(points[-1][None])
            inputs.append(law(points[-1]))
            recent_solves = law.solves[-DIVERGENCE.failed_solves :]
            lost = law.plan is None or not any(each.solved for each in recent_solves)
            x_next = x * np.nan if lost else self._plant(x, inputs[-1][None], p)
            points.append(model.join(x_next[0], p[0], inputs[-1]))
            distance = np.abs(points[-1] - model.box[0])
            if not (distance < DIVERGENCE.distance * self._state_ranges).all():
                points[-1] = points[-1] * np.nan
                break
            if len(inputs) >= CONVERGENCE.window:
                recent = np.array([points[-CONVERGENCE.window - 1 :]]) / self._state_ranges
                converged = steady_state.at_steady_state(recent)[0]
            if not converged and len(inputs) % CONVERGENCE.window == 0:
                period = orbits.period_of(np.array(points), self._state_ranges, self._periods)
        x, u = np.array(points)[:, : model.n_x], np.array(inputs)
        if period and (left := steps - len(u)) > 0:
            advances = (model.periods > 0) | np.isinf(self._evaluator.relevant_ranges)
            x = orbits.repeated(x, period, left, advances)
            u = orbits.repeated(u, period, left, np.zeros(model.n_u, bool))
        trajectory = Trajectory(x[None], u[None])
        slow_states = self._slow_states(points, inputs) & (not converged)
        return MPCRollout(
            trajectory, np.array(points[:-1]), law.solves, bool(converged), slow_states
        )

    def short_runs(self, starts: np.ndarray, steps: int) -> list[MPCRollout]:
        """Simulates a run from each row that is too short to show a slow mode, so has none."""
        return [
            replace(self.run(start, steps), slow_states=np.zeros(0, bool))
            for start in progress(list(starts), "runs of the MPC")
        ]

    def continued(self, start: np.ndarray, trajectory: Trajectory, steps: int) -> MPCRollout:
        """Simulates the further steps that bring a run from `start` to a length of `steps`."""
        model = self._mpc.model
        point = model.join(trajectory.x[0, -1], model.split(start)[1], trajectory.u[0, -1])
        return self.run(point, steps - trajectory.u.shape[1], multistart=False)

    def _slow_states(self, points: list, inputs: list) -> np.ndarray:
        """Marks the states that drift after the transient. A batch has no time to drift."""
        model = self._mpc.model
        x, p, _ = model.split(np.array(points))
        slow = drift.slow_states(x, self._evaluator.relevant_ranges) & (model.periods == 0)
        if model.problem.duration or not slow.any():
            return np.zeros(model.n_x, bool)
        stages = self._evaluator.stage(x[:-1], np.array(inputs), p[:-1])[:, 0]
        return slow & drift.is_transient_over(stages, self._usual_cost_change)

    def _converging(self, points: list, inputs: list, steps: int, most: int) -> bool:
        """Tells whether the run slows down or its cost falls, by more than a slow mode's drift.

        It decides every half of `steps`.
        """
        half = max(1, steps // 2)
        if len(inputs) >= most or (len(inputs) - steps) % half or len(inputs) < 2 * half:
            return len(inputs) < most
        if self._slow_states(points, inputs).any():
            return False
        recent = np.array(points[-2 * half - 1 : -1])
        x, p, _ = self._mpc.model.split(recent)
        moved = (np.ptp(recent.reshape(2, half, -1), axis=1) / self._state_ranges).max(axis=1)
        before, now = self._evaluator.stage(x, np.array(inputs[-2 * half :]), p).reshape(2, -1)
        return bool(moved[1] < CONVERGENCE.slowing_down * moved[0] or now.max() < before.min())
