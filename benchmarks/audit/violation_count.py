"""Counting the initial states from which a controller violates a constraint that the MPC keeps."""

from dataclasses import dataclass

import numpy as np

from audit.check import Audit
from audit.mpc_runs import STEPS
from audit.plant import Controller
from audit.problem import rows
from audit.scores import VIOLATION, violations

BATCH = 20_000


@dataclass(frozen=True)
class ViolationCount:
    """The outcome of many runs, for the hard constraints that hold at every step."""

    runs: int
    suspects: int  # runs that violate one of them, or diverge
    asked: int  # the worst of those, from which the MPC was run
    confirmed: np.ndarray  # the initial points of those from which the MPC keeps them
    largest: float  # the worst violation of a confirmed run, as a share of the constraint's size

    @property
    def is_clean(self) -> bool:
        return not len(self.confirmed) and self.asked == self.suspects

    def __str__(self) -> str:
        text = (
            f"{self.suspects:,} of {self.runs:,} runs violate a hard constraint. The MPC keeps it "
            f"from {len(self.confirmed):,} of these initial states, and was not asked about "
            f"{self.suspects - self.asked:,}."
        )
        if len(self.confirmed):
            text += f" The worst violation is {self.largest:.3g} from {self.confirmed[0].tolist()}."
        return text


def count_violations(
    audit: Audit, controller: Controller, *, count: int, asked: int, tolerance: float = VIOLATION
) -> ViolationCount:
    """Runs the controller from `count` initial states, and the MPC from the `asked` worst."""
    problem = audit.problem
    counted = np.array([c.soft is None and c.steps == "all" for c in problem.constraints], bool)
    points = audit.draw(2, count)
    batches = np.array_split(points, -(-count // BATCH))
    peaks = np.vstack([_peak_violations(audit, controller, batch) for batch in batches])
    worst = peaks[:, counted].max(axis=1, initial=0)
    suspects = np.argsort(-worst)[: np.count_nonzero(worst > tolerance)]
    confirmed = [
        index
        for index in suspects[:asked]
        if not isinstance(run := audit.mpc_runs.run(points[index]), str)
        and ((peaks[index] - violations(problem, run))[counted] > tolerance).any()
    ]
    return ViolationCount(
        runs=count,
        suspects=len(suspects),
        asked=len(suspects[:asked]),
        confirmed=points[confirmed],
        largest=worst[confirmed].max(initial=0),
    )


def _peak_violations(audit: Audit, controller: Controller, points: np.ndarray) -> np.ndarray:
    """Returns each run's largest violation of each constraint. It is infinite after divergence."""
    problem = audit.problem
    x, p, before = np.hsplit(points, [problem.nx, problem.nx + problem.ng])
    on_input = [constraint.on_input for constraint in problem.constraints]
    peaks = np.zeros((len(points), len(on_input)))
    for step in range(STEPS):
        u = controller(np.hstack([x, p, before]) if problem.has_previous else np.hstack([x, p]))
        before = before if step or problem.has_previous else u
        after = audit.plant.quick(x, u, p)
        excess = np.where(on_input, *(rows(problem.excess, at, u, p, before) for at in (x, after)))
        peaks = np.maximum(peaks, np.where(np.isnan(excess), np.inf, excess))
        x, before = after, u
    return peaks / [constraint.size for constraint in problem.constraints]
