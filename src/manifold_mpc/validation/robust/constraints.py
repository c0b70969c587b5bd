"""Testing the hard constraints on the true plant, in any number of a controller's runs."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.simulation.robust import RunConditions
from manifold_mpc.validation.metrics.tuning import ROBUST
from manifold_mpc.validation.robust.runs import RobustEvaluator


@dataclass(frozen=True)
class ConstraintCheck:
    """Which violations of hard constraints count against a controller. One row is one run."""

    violations: np.ndarray
    """(runs, constraints), as shares of their sizes. Zero if soft, excluded or unchecked."""
    excluded: np.ndarray
    """(runs, constraints): the MPC violates it too, with the true state and the true constants."""
    unchecked: np.ndarray
    """(runs,): it violates a constraint, and the budget for simulating that MPC was used up."""
    counterexamples: dict[int, int]
    """For each constraint that does not hold, the row of its worst run."""

    @property
    def worst_rows(self) -> np.ndarray:
        """The counterexamples, and the run with the largest violation even if it is allowed."""
        largest = self.violations.max(axis=1, initial=0)
        rows = [int(largest.argmax())] if largest.any() else []
        return np.array([*rows, *self.counterexamples.values()], int)


def check_constraints(
    robust: RobustEvaluator, conditions: RunConditions, violations: np.ndarray
) -> ConstraintCheck:
    """Finds each hard constraint's largest violation that is not excluded.

    The MPC is simulated in the violating runs, the worst first, until it satisfies the constraint
    in one. The smaller violations of a constraint that has failed are taken to count as well.
    """
    tolerance = robust.baseline.tolerance
    counted = np.where(robust.evaluator.hard, violations, 0)
    excluded, unchecked = np.zeros(counted.shape, bool), np.zeros(len(counted), bool)
    budget, counterexamples = robust.exclusion.solves + ROBUST.max_exclusion_solves, {}
    for index in np.argsort(-counted.max(axis=0, initial=0), kind="stable").tolist():
        order = np.argsort(-counted[:, index], kind="stable")
        for row in order[counted[order, index] > tolerance].tolist():
            if robust.exclusion.solves > budget:
                unchecked[row], counted[row, index] = True, 0
                continue
            excused = robust.excluded(conditions.take(np.array([row])))
            excluded[row] |= excused & (counted[row] > tolerance)
            counted[row, excused] = 0
            if not excused[index]:
                counterexamples[index] = row
                break
    return ConstraintCheck(counted, excluded, unchecked, counterexamples)
