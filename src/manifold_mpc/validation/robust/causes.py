"""Why a hard constraint is violated on the true plant, and what would remedy it.

The counterexample is simulated again without each possible cause: with the true state, with the
model's value of each constant, and without noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from manifold_mpc.mpc.back_off import largest_back_offs
from manifold_mpc.simulation.feedback_laws import FeedbackLaw, stopping
from manifold_mpc.simulation.robust import RobustBatch, RobustSimulator, RunConditions
from manifold_mpc.validation.metrics.tuning import ROBUST
from manifold_mpc.validation.robust.constraints import ConstraintCheck, check_constraints
from manifold_mpc.validation.robust.relaxed import relaxed
from manifold_mpc.validation.robust.runs import RobustEvaluator


@dataclass(frozen=True)
class _Cause:
    remaining: float
    """The violation that is left without it."""
    name: str
    remedy: str


def explain(
    robust: RobustEvaluator,
    feedback: FeedbackLaw,
    conditions: RunConditions,
    check: ConstraintCheck,
) -> str:
    """Returns sentences on the likely cause of the worst violation of a hard constraint."""
    index, row = max(check.counterexamples.items(), key=lambda each: check.violations[each[::-1]])
    counterexample = _Counterexample(robust, feedback, conditions.take(np.array([row])), index)
    tolerance = robust.baseline.tolerance
    estimator = counterexample.estimator()
    if estimator and estimator[0].remaining <= tolerance:
        suspects = np.argsort(-check.violations.max(axis=1), kind="stable")[: ROBUST.warm_up_runs]
        if samples := _sufficient_warm_up(robust, feedback, conditions.take(suspects)):
            return (
                "Only the estimator's first samples are at fault: the constraints hold in the "
                f"{len(suspects):,} worst runs if the loop first tracks the plant with `follow`. "
                f"If yours can, set `closed_loop.warm_up: {samples}`."
            )
    causes = [*counterexample.constants(), *estimator, *counterexample.noise()]
    causes = [c for c in causes if c.remaining <= ROBUST.cause_share * counterexample.violation]
    if not causes:  # the controller violates it on the model too
        return ""
    first, *others = sorted(causes, key=lambda cause: max(cause.remaining, tolerance))
    curable = counterexample.with_largest_back_off() <= tolerance
    sentences = [
        "A larger `back_off` would prevent this violation."
        if curable
        else "No back-off can prevent this violation.",
        f"The likely cause is {first.name}: {first.remedy}.",
        *[f"Another is {cause.name}: {cause.remedy}." for cause in others[:1]],
    ]
    if not curable and counterexample.step < robust.simulator.model.horizon:
        sentences.append(
            "The violation comes soon after the start, so it may also help to narrow the `sample` "
            "ranges to initial states further from the constraint."
        )
        if estimator and not robust.simulator.warm_up:
            sentences.append("A `closed_loop.warm_up` may help too, and can shrink the back-off.")
    return " ".join(sentences)


def _sufficient_warm_up(robust: RobustEvaluator, feedback: FeedbackLaw, runs: RunConditions) -> int:
    """Returns the shortest of a few warm-ups after which no run violates a constraint, or zero."""
    for samples in ROBUST.warm_ups:
        if robust.simulator.warm_up < samples <= robust.simulator.hold:
            warmed = robust.with_warm_up(samples)
            check = check_constraints(warmed, runs, warmed.run(runs, feedback).violations)
            mostly_excluded = 2 * check.excluded.any(axis=1).sum() > len(runs)
            if not (check.counterexamples or check.unchecked.any() or mostly_excluded):
                return samples
    return 0


class _Counterexample:
    """One run that violates a constraint. Each method lists the causes of one kind."""

    def __init__(
        self, robust: RobustEvaluator, feedback: FeedbackLaw, run: RunConditions, index: int
    ) -> None:
        self._robust, self._feedback, self._run, self._index = robust, feedback, run, index
        simulator, self._noise_free_steps = robust.simulator, 0
        violations, errors = self._simulate(simulator, run, feedback)
        if not violations.max() > robust.baseline.tolerance:
            self._noise_free_steps = robust.max_segments * robust.segment_steps
            violations, errors = self._simulate(simulator, run, feedback)
        self.step, self.violation = int(violations.argmax()), float(violations.max())
        self._window = slice(max(0, self.step - simulator.model.horizon), self.step + 1)
        self._estimation_errors = errors[0, self._window].max(axis=0)

    def estimator(self) -> list[_Cause]:
        if not self._feedback.estimator:
            return []
        simulator = self._robust.simulator
        remaining = self._remaining(simulator, self._run, replace(self._feedback, estimator=None))
        state = list(simulator.model.problem.states)[self._estimation_errors.argmax()]
        measured = state in self._feedback.estimator.sensors
        remedy = "measure it more accurately" if measured else "add a sensor for it to `sensors`"
        return [_Cause(remaining[0], f"the error in the estimate of `{state}`", remedy)]

    def constants(self) -> list[_Cause]:
        simulator = self._robust.simulator
        if not (names := list(simulator.settings.uncertain)):
            return []
        true = self._run.constants[0]
        constants = np.where(np.eye(len(names), dtype=bool), simulator.nominal_constants, true)
        runs = RunConditions(np.repeat(self._run.numbers, len(names)), constants)
        remaining = self._remaining(simulator, runs, self._feedback)
        return [
            _Cause(
                remaining[i],
                f"that `{name}` is {true[i]:.6g} and not {simulator.nominal_constants[i]:.6g}",
                "narrow its range under `uncertain`, or make it a parameter and list it under "
                "`estimate`",
            )
            for i, name in enumerate(names)
        ]

    def noise(self) -> list[_Cause]:
        quiet = self._robust.simulator.changed(noise_factor=0)
        remaining = self._remaining(quiet, self._run, self._feedback)
        remedy = "check its levels in `closed_loop.noise` and `sensors`"
        return [_Cause(remaining[0], "the noise", remedy)]

    def with_largest_back_off(self) -> float:
        """Returns the violation that is left if the MPC keeps as far from the limit as it can."""
        robust, model = self._robust, self._robust.simulator.model
        back_offs = model.back_offs.copy()
        back_offs[self._index] = max(
            back_offs[self._index], largest_back_offs(robust.nominal_mpc)[self._index]
        )
        steps = self.step + model.horizon + 1
        with relaxed(robust.nominal_mpc, solves=steps) as mpc:
            law = stopping(mpc.in_place_of(robust.mpc, back_offs), np.array([steps]))
            return self._remaining(robust.simulator, self._run, law)[0]

    def _remaining(
        self, simulator: RobustSimulator, runs: RunConditions, feedback: FeedbackLaw
    ) -> np.ndarray:
        """Returns the largest violation of each run, up to a horizon after the counterexample's."""
        violations, _ = self._simulate(simulator, runs, feedback)
        return violations[:, : self.step + simulator.model.horizon + 1].max(axis=1)

    def _simulate(
        self, simulator: RobustSimulator, runs: RunConditions, feedback: FeedbackLaw
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the violation at each step, and each state's estimation error in its ranges."""
        evaluator, model = self._robust.evaluator, simulator.model
        batch = RobustBatch(simulator, runs, feedback)
        segments = [batch.noisy()]
        if self._noise_free_steps:
            segments.append(batch.noise_free(self._noise_free_steps))
        violations, errors = [], []
        for segment in segments:
            x = segment.trajectory.x
            violations.append(self._robust.excess(segment)[:, :, self._index].clip(min=0))
            error = model.apart(segment.estimated[:, :, : model.n_x], x[:, :-1])
            errors.append(np.abs(error / evaluator.relevant_ranges)[:, :, : model.n_own])
        return np.hstack(violations) / evaluator.sizes[self._index], np.nan_to_num(
            np.hstack(errors)
        )
