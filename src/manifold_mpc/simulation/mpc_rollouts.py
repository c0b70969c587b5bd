"""Noise-free runs of the implicit MPC, which end when it has come to rest."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.model.plant import Plant
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.laws import Implicit
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.simulation.tuning import CONVERGENCE

PATIENCE = 5  # steps in a row without a solution, after which the MPC has lost the plant
_GUESSES = 8  # at a run's start: a poor local optimum there would flatter every controller


@dataclass(frozen=True)
class MPCRollout:
    """One run. It ends in NaN if the MPC lost the plant."""

    trajectory: Trajectory
    points: np.ndarray
    solves: list[Solution]
    """One at each of `points`."""
    converged: bool


class MPCSimulator:
    def __init__(self, mpc: MPC, evaluator: CostEvaluator, always_multistart: bool = True) -> None:
        """Unless `always_multistart`, more guesses are tried only if the first ones disagree."""
        self._always_multistart = always_multistart
        self._mpc, self._evaluator, self._plant = mpc, evaluator, Plant(mpc.model)
        self._state_ranges = np.append(
            evaluator.relevant_ranges, np.ptp(mpc.model.box, axis=0)[mpc.model.n_x :]
        )
        self._guesses = mpc.model.problem.solver.starts or (_GUESSES if mpc.starts > 1 else 1)

    def run(self, start: np.ndarray, steps: int, most: int = 0) -> MPCRollout:
        """`steps` steps, and on to `most` for as long as the run is still getting somewhere."""
        model = self._mpc.model
        first = None if self._always_multistart else self._mpc.solve(start)
        if not first or first.has_worse_optimum:
            first = self._mpc.solve(start, cold=range(self._guesses))
        law = Implicit(self._mpc, first=first)
        points, converged = [start], False
        moves: list[np.ndarray] = []
        while not converged and (
            len(moves) < steps or self._converging(points, moves, steps, most)
        ):
            x, p, _ = model.split(points[-1][None])
            moves.append(law(points[-1]))
            lost = law.plan is None or not any(each.solved for each in law.solves[-PATIENCE:])
            after = x * np.nan if lost else self._plant(x, moves[-1][None], p)
            points.append(model.join(after[0], p[0], moves[-1]))
            if not (np.abs(points[-1] - model.box[0]) < 1e4 * self._state_ranges).all():
                points[-1] = points[-1] * np.nan
                break
            if len(moves) >= CONVERGENCE.window:
                converged = steady_state.at_steady_state(
                    np.array([points[-CONVERGENCE.window - 1 :]]) / self._state_ranges
                )[0]
        trajectory = Trajectory(np.array([points])[:, :, : model.n_x], np.array([moves]))
        return MPCRollout(trajectory, np.array(points[:-1]), law.solves, bool(converged))

    def _converging(self, points: list, moves: list, steps: int, most: int) -> bool:
        """Decided every half of `steps`: the run slows down, or its cost falls."""
        half = max(1, steps // 2)
        if len(moves) >= most or (len(moves) - steps) % half or len(moves) < 2 * half:
            return len(moves) < most
        recent = np.array(points[-2 * half - 1 : -1])
        x, p, _ = self._mpc.model.split(recent)
        moved = (np.ptp(recent.reshape(2, half, -1), axis=1) / self._state_ranges).max(axis=1)
        before, now = self._evaluator.stage(x, np.array(moves[-2 * half :]), p).reshape(2, -1)
        return bool(moved[1] < 0.9 * moved[0] or now.max() < before.min())
