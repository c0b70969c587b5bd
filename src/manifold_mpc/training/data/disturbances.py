"""Training on the true plant's constants, the sensors' noise and the changes of set point.

Behind its estimator, a controller sees the model itself, plus a surprise at each step. So the
surprises of whole-chain runs are recorded and played again, and nothing has to be differentiated
through the estimator.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.files import Record
from manifold_mpc.model.plant import Plant
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.simulation.feedback_laws import FeedbackLaw
from manifold_mpc.simulation.robust import RobustBatch
from manifold_mpc.training.auto.records import NEAR, Finding
from manifold_mpc.validation.robust import decision
from manifold_mpc.validation.robust.runs import RobustEvaluator
from manifold_mpc.validation.runs.test_set import SolvedStates, solve_each

_RUNS = 400


def fresh_numbers(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.integers(10**6, 10**12, count)


@dataclass(frozen=True)
class RecordedDisturbances:
    points: np.ndarray
    """(runs, steps, n): as the estimator had them."""
    kicks: np.ndarray
    """What each step added to the model's next state and to the references."""
    hold: int

    @classmethod
    def record(
        cls, robust: RobustEvaluator, feedback: FeedbackLaw, rng: np.random.Generator
    ) -> "RecordedDisturbances | None":
        simulator, model = robust.simulator, robust.simulator.model
        run = RobustBatch(simulator, simulator.draw(fresh_numbers(rng, _RUNS)), feedback).noisy()
        near = np.abs(run.estimated - model.box.mean(axis=0)) < 5 * np.ptp(model.box, axis=0)
        near[:, :, : model.n_x] |= model.periods > 0
        kept = near.all(axis=(1, 2)) & np.isfinite(run.trajectory.x).all(axis=(1, 2))
        if not kept.any() or simulator.steps < 2:
            return None
        points, u = run.estimated[kept], run.trajectory.u[kept, :-1].reshape(-1, model.n_u)
        x, p, _ = model.split(points[:, :-1].reshape(len(u), -1))
        expected = np.hstack([Plant(model)(x, u, p), p]).reshape(
            len(points), simulator.steps - 1, -1
        )
        kicks = np.nan_to_num(points[:, 1:, : expected.shape[2]] - expected)
        return cls(points, np.pad(kicks, [(0, 0), (0, 1), (0, 0)]), simulator.hold)

    def draw(self, rng: np.random.Generator, count: int, length: int) -> list[np.ndarray]:
        """Starts and (length, count, n) kicks. Half begin with a set point; none leaves it."""
        runs, steps = rng.integers(len(self.points), size=count), self.points.shape[1]
        first = rng.integers(steps, size=count)
        first[::2] -= first[::2] % self.hold
        at, last = first + np.arange(length)[:, None], first - first % self.hold + self.hold - 1
        return [
            self.points[runs, first],
            self.kicks[runs, np.minimum(at, last)] * (at < last)[..., None],
        ]


def probe_chain(
    mpc: MPC,
    robust: RobustEvaluator,
    feedback: FeedbackLaw,
    finding: Finding,
    goal: Goal,
    starts: int,
    budget: int,
    rng: np.random.Generator,
) -> tuple[Finding, SolvedStates]:
    """Adds the chain's faults, and solves the MPC where the estimate went in the worst runs."""
    robust_result = decision.validate(
        robust, feedback, fresh_numbers(rng, starts), with_margins=False
    )
    verdict = decision.combine_verdicts(finding.verdict, robust_result.verdict)
    update: Record = {
        "verdict": verdict.model_copy(update={"compared_run": None, "robust": None}),
        "violations": np.maximum(finding.violations or 0, robust_result.violations).tolist(),
        "bad_share": finding.bad_share + robust_result.failure_score,
    }
    if not finding.refutation and set(robust_result.verdict.faults) - {"mean"}:
        lenient = copy(robust)
        lenient.baseline = copy(robust.baseline)
        lenient.baseline.goal = goal
        again = decision.validate(
            lenient, feedback, robust_result.worst.numbers[:10], with_margins=False
        )
        update["refutation"] = again.verdict if set(again.verdict.faults) - {"mean"} else None
    points = mpc.model.box[:0]
    finding = finding.model_copy(update=update)
    if verdict.faults:
        budget //= NEAR if finding.is_near else 1
        trials = robust_result.worst.take(slice(10)) + robust.simulator.draw(fresh_numbers(rng, 30))
        run = RobustBatch(robust.simulator, trials, feedback).noisy()
        # Most steps are near a rest. Those after a start or a change count more.
        weights = 1 / (3 + np.arange(robust.simulator.steps) % robust.simulator.hold)
        weights = (weights * np.isfinite(run.estimated).all(axis=2)).ravel()
        points = rng.choice(
            run.estimated.reshape(len(weights), -1), budget, p=weights / weights.sum()
        )
    return finding, SolvedStates(points, solve_each(mpc, points), 0)
