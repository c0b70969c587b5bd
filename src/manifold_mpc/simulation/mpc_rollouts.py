"""Noise-free runs of the implicit MPC, which end when it has reached a steady state."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.model.plant import Plant
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.laws import Implicit
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.simulation.tuning import CONVERGENCE, DIVERGENCE, SIMULATION


@dataclass(frozen=True)
class MPCRollout:
    """One run of the MPC. It ends in NaN if it diverged or its solves kept failing."""

    trajectory: Trajectory
    points: np.ndarray
    solves: list[Solution]
    """One at each of `points`."""
    converged: bool


class MPCSimulator:
    """Simulates the nominal closed loop of the MPC, one run at a time."""

    def __init__(self, mpc: MPC, evaluator: CostEvaluator, always_multistart: bool = True) -> None:
        """Unless `always_multistart`, more guesses are tried only if the first ones disagree."""
        self._always_multistart = always_multistart
        self._mpc, self._evaluator, self._plant = mpc, evaluator, Plant(mpc.model)
        self._state_ranges = np.append(
            evaluator.relevant_ranges, np.ptp(mpc.model.box, axis=0)[mpc.model.n_x :]
        )
        default_guesses = SIMULATION.first_guesses if mpc.starts > 1 else 1
        self._guesses = mpc.model.problem.solver.starts or default_guesses

    def run(self, start: np.ndarray, steps: int, most: int = 0) -> MPCRollout:
        """Simulates `steps` steps from `start`, and up to `most` while the run still converges."""
        model = self._mpc.model
        first = None if self._always_multistart else self._mpc.solve(start)
        if not first or first.has_worse_optimum:
            first = self._mpc.solve(start, cold=range(self._guesses))
        law = Implicit(self._mpc, first=first)
        points, converged = [start], False
        inputs: list[np.ndarray] = []
        while not converged and (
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
        trajectory = Trajectory(np.array([points])[:, :, : model.n_x], np.array([inputs]))
        return MPCRollout(trajectory, np.array(points[:-1]), law.solves, bool(converged))

    def _converging(self, points: list, inputs: list, steps: int, most: int) -> bool:
        """Tells whether the run slows down or its cost falls. It decides every half of `steps`."""
        half = max(1, steps // 2)
        if len(inputs) >= most or (len(inputs) - steps) % half or len(inputs) < 2 * half:
            return len(inputs) < most
        recent = np.array(points[-2 * half - 1 : -1])
        x, p, _ = self._mpc.model.split(recent)
        moved = (np.ptp(recent.reshape(2, half, -1), axis=1) / self._state_ranges).max(axis=1)
        before, now = self._evaluator.stage(x, np.array(inputs[-2 * half :]), p).reshape(2, -1)
        return bool(moved[1] < CONVERGENCE.slowing_down * moved[0] or now.max() < before.min())
