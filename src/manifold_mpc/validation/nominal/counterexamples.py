"""Testing a controller from given initial states, such as those at which an earlier one failed."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.validation.metrics.tuning import FALSIFICATION
from manifold_mpc.validation.metrics.verdict import Verdict
from manifold_mpc.validation.nominal.decision import refute
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.comparison import Comparison, compare
from manifold_mpc.validation.runs.monte_carlo import extend_rollouts, monte_carlo


@dataclass(frozen=True)
class Counterexamples:
    """Initial states from which a controller misses the goal."""

    points: np.ndarray
    verdict: Verdict
    violations: np.ndarray
    """The largest of each constraint, as a share of its size."""


def worst_failures(baseline: MPCBaseline, found: Comparison) -> np.ndarray:
    """Returns the few initial states that failed worst, by violation and then by cost."""
    violated = np.where(found.max_violation > baseline.tolerance, found.max_violation, 0)
    order = np.lexsort((-found.ratio, -violated))
    worst = order[found.failed[order]][: FALSIFICATION.kept_counterexamples]
    return baseline.test_set.points[found.indices[worst]]


def retest(loop: NominalLoop, baseline: MPCBaseline, rows: list[int]) -> Counterexamples | None:
    """Compares the controller with the MPC from these of the baseline's initial states."""
    rows = [row for row in rows if not baseline[row].lost]
    if not rows:
        return None
    chosen = baseline.at(baseline.test_set.points[rows], baseline.goal)
    chosen.known = {index: baseline[row] for index, row in enumerate(rows)}
    own = extend_rollouts(
        loop, monte_carlo(loop, chosen.test_set.points, chosen.steps), chosen.steps
    )
    found = compare(chosen, own, list(chosen.known))
    if (verdict := refute(loop, chosen, own, found)) is None:
        return None
    return Counterexamples(worst_failures(chosen, found), verdict, found.violations.max(axis=0))
