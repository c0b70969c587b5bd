"""Validating a controller from start to finish: falsification, decision, output feedback."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.export.verification.native import NativeController
from manifold_mpc.features.view import View
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.estimation.estimator import Estimator
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.feedback_laws import FeedbackLaw, explicit
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.simulation.robust import RobustBatch
from manifold_mpc.simulation.runs import Law
from manifold_mpc.simulation.tuning import DIVERGENCE
from manifold_mpc.validation.limits import worst_runs
from manifold_mpc.validation.limits.worst_values import with_worst_values
from manifold_mpc.validation.metrics.tuning import EVIDENCE
from manifold_mpc.validation.metrics.verdict import Verdict, with_counterexample, without_evidence
from manifold_mpc.validation.nominal.counterexamples import retest
from manifold_mpc.validation.nominal.decision import decide
from manifold_mpc.validation.nominal.falsification import Evidence
from manifold_mpc.validation.nominal.search import search
from manifold_mpc.validation.robust import decision
from manifold_mpc.validation.robust.runs import RobustEvaluator, design_estimator
from manifold_mpc.validation.robust.settings import RobustSettings
from manifold_mpc.validation.runs.baseline import MPCBaseline, NoBaseline
from manifold_mpc.validation.runs.test_set import TestSet


@dataclass(frozen=True)
class RobustSetup:
    """What a system with sensors or uncertain constants adds to its validation."""

    settings: RobustSettings
    settling_test_set: Path
    stored_runs: list[Path]

    def estimator(self, mpc: MPC, view: View) -> Estimator | None:
        """Designs the estimator for a controller with this view, if the system has one."""
        return design_estimator(mpc, self.settings, view, self.settling_test_set)

    def evaluator(self, mpc: MPC, baseline: MPCBaseline) -> RobustEvaluator:
        """Returns the evaluator of output-feedback runs, with the MPC's stored ones."""
        return RobustEvaluator(
            mpc, baseline, self.settings, self.settling_test_set, self.stored_runs
        )


@dataclass(frozen=True)
class ValidationResult:
    """A verdict, and values of x* from the runs behind it, at which to check the C code."""

    verdict: Verdict
    visited: np.ndarray
    logs: Sequence[np.ndarray] = ()
    """For output-feedback runs: the measurements, references and control inputs at each step."""


@dataclass(frozen=True)
class Validator:
    """Validates the controllers of one system and parametrization against its goal."""

    mpc: MPC
    view: View
    test_set: TestSet
    goal: Goal
    steps: int
    robust_setup: RobustSetup | None = None
    noise: float | dict[str, float] | None = None

    @cached_property
    def estimator(self) -> Estimator | None:
        return self.robust_setup.estimator(self.mpc, self.view) if self.robust_setup else None

    def feedback(
        self, controller: Law, interface: Interface, in_c: NativeController | None
    ) -> FeedbackLaw:
        """Returns the controller together with its estimator, both in C if that is given."""
        return explicit(in_c or controller, self.view, interface, self.estimator, in_c)

    def around(self) -> np.ndarray:
        """Returns x* at random points in the sampling box and a little beyond it."""
        low, high = self.mpc.model.box
        width, shape = EVIDENCE.surrounding_width, (EVIDENCE.surrounding_states, len(low))
        points = low + (high - low) * generator(0).uniform(-width, 1 + width, shape)
        return _finite_rows(self.view.complete(self.view.measure(points), points))

    def validate(
        self,
        controller: Law,
        interface: Interface,
        in_c: NativeController | None = None,
        counterexamples: Sequence[Sequence[float]] = (),
    ) -> ValidationResult:
        """Validates the nominal closed loop, and then the output-feedback one if there is one.

        `in_c` is the compiled controller, which is simulated instead if it is given.
        `counterexamples` are initial states at which any network failed in training.
        """
        try:
            baseline = MPCBaseline(self.mpc, self.test_set, self.steps, self.goal)
        except NoBaseline as reason:
            nothing = np.empty((0, len(interface.variables)))
            return ValidationResult(without_evidence("baseline", str(reason)), nothing)
        loop = NominalLoop(baseline.evaluator, controller, self.view, interface.region, in_c)
        # The test set depends on the config's seed, and so the search does too.
        rng = generator(0, "falsification", self.test_set.points[0].tobytes().hex())
        searched, evidence = search(loop, baseline, self.mpc, rng, effort=self.test_set.drawn)
        visited = self._visited(loop, searched, evidence)
        verdict = decide(loop, searched, evidence)
        runs = worst_runs.nominal_runs(loop, searched, evidence)
        if counterexamples and verdict.verdict != "fail":
            known = baseline.at(np.array(counterexamples), self.goal)
            if found := retest(loop, known, list(range(len(counterexamples)))):
                verdict = with_counterexample(verdict, found.verdict)
                runs += worst_runs.counterexample_runs(loop, baseline, found)
        if not self.robust_setup:
            return ValidationResult(with_worst_values(verdict, runs, baseline.tolerance), visited)
        robust = self.robust_setup.evaluator(self.mpc, baseline)
        feedback = self.feedback(controller, interface, in_c)
        numbers = np.arange(len(robust.sample), len(self.test_set.points))
        result = decision.validate(robust, feedback, numbers, with_margins=True)
        verdict = decision.combine_verdicts(verdict, result.verdict)
        runs += worst_runs.true_plant_runs(robust, feedback, result)
        logged = robust.sample.take(slice(EVIDENCE.logged_runs))
        segment = RobustBatch(robust.simulator, logged, feedback).noisy()
        logs = list(np.concatenate([segment.measured, segment.trajectory.u], axis=2))
        return ValidationResult(with_worst_values(verdict, runs, baseline.tolerance), visited, logs)

    def _visited(self, loop: NominalLoop, baseline: MPCBaseline, evidence: Evidence) -> np.ndarray:
        """Returns x* at some states along the runs that were compared last, which looked worst."""
        indices = evidence.comparison.indices[-EVIDENCE.visited_runs :]
        states = [loop.initialize(baseline.test_set.points[indices])]
        for steps in range(1, EVIDENCE.visited_states + 1):
            states.append(loop.run(states[-1], steps)[1])
        states.append(evidence.rollouts.final_state[indices])
        return _finite_rows(loop.x_star(np.vstack(states)))


def _finite_rows(x: np.ndarray) -> np.ndarray:
    return x[(np.abs(x) < DIVERGENCE.magnitude).all(axis=1)]
