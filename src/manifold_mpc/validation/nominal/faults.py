"""Testing the compared nominal runs against each requirement."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from manifold_mpc.model.constraints import name_of
from manifold_mpc.simulation.steady_state import SETTLED
from manifold_mpc.validation.metrics import reasons
from manifold_mpc.validation.metrics.reasons import Fault
from manifold_mpc.validation.metrics.requirements import Requirement, measured_text
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.comparison import Comparison
from manifold_mpc.validation.runs.monte_carlo import RolloutSummary


@dataclass(frozen=True)
class NominalChecks:
    """The requirements that each single run must meet."""

    baseline: MPCBaseline
    rollouts: RolloutSummary
    comparison: Comparison
    spectral_radii: np.ndarray

    @cached_property
    def faults(self) -> list[Fault]:
        """The requirements that some run fails, the gravest first."""
        checks = (self._divergence, self._violation, self._convergence, self._stability, self._cost)
        return [fault for check in checks if (fault := check())]

    @property
    def spectral_radius(self) -> float | None:
        """The largest of any equilibrium, or None if none was found."""
        radii = self.spectral_radii
        return float(np.nanmax(radii)) if np.isfinite(radii).any() else None

    @property
    def costliest(self) -> int:
        """The row of the run with the highest finite cost ratio."""
        return int(np.where(self._diverged, -np.inf, self.comparison.ratio).argmax())

    def requirements(self, undecided: set[str]) -> list[Requirement]:
        """Returns a row for each requirement that applies.

        Those in `undecided` are not known to hold, even if none of these runs fails them.
        """
        baseline, comparison = self.baseline, self.comparison
        failed = {fault.kind for fault in self.faults}
        if self._diverged.any():
            failed.add("worst")
        if (comparison.not_converging & ~self._diverged).any():
            undecided = undecided | {"restless"}

        def row(key: str, *, threshold: float, measured: float) -> Requirement:
            holds = False if key in failed else None if key in undecided else True
            return Requirement(key=key, threshold=threshold, measured=measured, holds=holds)

        worst, violation = comparison.ratio.max(), comparison.max_violation.max()
        rows = [row("worst", threshold=baseline.goal.worst_cost_ratio, measured=worst)]
        if baseline.model.rows:
            rows.append(row("overstep", threshold=baseline.tolerance, measured=violation))
        rows.append(row("diverges", threshold=0, measured=self._diverged.sum()))
        if (should_settle := comparison.mpc_settled & ~self._diverged).any():
            motion = self.rollouts.motion[comparison.indices[should_settle]]
            rows.append(row("restless", threshold=SETTLED, measured=motion.max()))
        if (radius := self.spectral_radius) is not None:
            rows.append(row("unstable", threshold=ACCEPTANCE.max_spectral_radius, measured=radius))
        return rows

    @property
    def _diverged(self) -> np.ndarray:
        return np.isinf(self.comparison.ratio)

    def _divergence(self) -> Fault | None:
        if not self._diverged.any():
            return None
        return Fault("diverges", int(self._diverged.argmax()), reasons.DIVERGES)

    def _violation(self) -> Fault | None:
        baseline, comparison = self.baseline, self.comparison
        if not comparison.max_violation.max() > baseline.tolerance:
            return None
        row = int(comparison.max_violation.argmax())
        index = int(comparison.violations[row].argmax())
        amount = comparison.violations[row, index]
        text = reasons.violation(
            name_of(baseline.model, baseline.model.rows[index]),
            amount=amount,
            size=baseline.evaluator.sizes[index],
            goal=baseline.goal,
            beyond_mpc=amount < self.rollouts.violations[comparison.indices[row], index],
        )
        when = "at the end of the run " if baseline.evaluator.at_end[index] else ""
        return Fault("overstep", row, when + text, index)

    def _convergence(self) -> Fault | None:
        indices = self.comparison.indices
        extended = self.rollouts.steps[indices] > self.baseline.steps  # else it may only be slow
        failing = self.comparison.not_converging & ~self._diverged & extended
        if not failing.any():
            return None
        motion = np.where(failing, self.rollouts.motion[indices], 0)
        return Fault("restless", int(motion.argmax()), reasons.not_converging(motion.max()))

    def _stability(self) -> Fault | None:
        radii, threshold = self.spectral_radii, ACCEPTANCE.max_spectral_radius
        if not (radii > threshold).any():
            return None
        radius = measured_text(np.nanmax(radii), threshold=threshold, unit="ratio")
        text = f"the closed loop's equilibrium is unstable, with a spectral radius of {radius}"
        return Fault("unstable", int(np.nanargmax(radii)), text)

    def _cost(self) -> Fault | None:
        ratio, goal = self.comparison.ratio[self.costliest], self.baseline.goal
        if not goal.worst_cost_ratio < ratio < np.inf:
            return None
        where = "on its final orbit " if self.comparison.on_average[self.costliest] else ""
        return Fault("worst", self.costliest, where + reasons.worst_cost(ratio, goal))
