"""All that it takes to judge a controller of one parametrization."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from manifold_mpc.config.evaluation import ClosedLoop, Goal
from manifold_mpc.features.view import View
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.estimator import Estimator
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.baseline import noise_levels
from manifold_mpc.simulation.feedback_laws import explicit
from manifold_mpc.simulation.laws import Explicit
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.simulation.robust import RobustBatch
from manifold_mpc.simulation.runs import Law, SimulationConditions, simulate
from manifold_mpc.validation.metrics.verdict import Verdict, with_counterexample, without_evidence
from manifold_mpc.validation.nominal.counterexamples import retest
from manifold_mpc.validation.nominal.decision import decide
from manifold_mpc.validation.nominal.falsification import falsify
from manifold_mpc.validation.robust import decision
from manifold_mpc.validation.robust.runs import RobustEvaluator, design_estimator
from manifold_mpc.validation.robust.settings import RobustSettings
from manifold_mpc.validation.runs.baseline import MPCBaseline, NoBaseline
from manifold_mpc.validation.runs.test_set import TestSet


@dataclass(frozen=True)
class RobustSetup:
    """What a system with sensors or uncertain constants adds."""

    settings: RobustSettings
    settling_test_set: Path
    stored_runs: list[Path]

    def estimator(self, mpc: MPC, view: View) -> Estimator | None:
        return design_estimator(mpc, self.settings, view, self.settling_test_set)

    def evaluator(self, mpc: MPC, baseline: MPCBaseline) -> RobustEvaluator:
        return RobustEvaluator(
            mpc, baseline, self.settings, self.settling_test_set, self.stored_runs
        )


@dataclass(frozen=True)
class ValidationResult:
    """A verdict, and rows from the runs behind it, to check the C code on."""

    verdict: Verdict
    visited: np.ndarray
    logs: Sequence[np.ndarray] = ()
    """Of whole-chain runs: the measurements, the references and the move at each step."""


@dataclass(frozen=True)
class Validator:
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

    def around(self) -> np.ndarray:
        """x* of points in the sampling box, and out to a quarter of its width beyond each side."""
        low, high = self.mpc.model.box
        points = low + (high - low) * generator(0).uniform(-0.25, 1.25, (3000, len(low)))
        x = self.view.complete(self.view.measure(points), points)
        return x[(np.abs(x) < 1e30).all(axis=1)]

    def noisy_runs(self, controller: Controller) -> np.ndarray:
        """x* along noisy runs from the survey's starts, (runs, steps, n), if they stay near."""
        model, rng, starts = self.mpc.model, generator(0, "region"), self.test_set.points[:2000]
        references = np.repeat(model.split(starts)[1][:, None], self.steps, axis=1)
        if self.robust_setup and self.robust_setup.settings.output_feedback.set_point_changes:
            count = len(model.problem.references)
            references[:, self.steps // 2 :, :count] = references[::-1, :1, :count]
        noise = rng.standard_normal((len(starts), self.steps, model.n_x))
        noise *= noise_levels(model, ClosedLoop(noise=self.noise))
        law = Explicit(controller, self.view)
        trajectory = simulate(model, SimulationConditions(starts, references, noise), law)
        seen, reach = (
            np.stack([x for _, x in law.visited], axis=1),
            controller.parts.interface.clipping_box,
        )
        near = ((seen >= reach[0]) & (seen <= reach[1])).all(axis=(1, 2))
        return seen[near & np.isfinite(trajectory.x).all(axis=(1, 2))]

    def validate(
        self,
        controller: Law,
        interface: Interface,
        in_c: Law | None = None,
        counterexamples: Sequence[Sequence[float]] = (),
    ) -> ValidationResult:
        """`counterexamples` are initial states at which any network failed in training."""
        try:
            baseline = MPCBaseline(self.mpc, self.test_set, self.steps, self.goal)
        except NoBaseline as reason:
            nothing = np.empty((0, len(interface.variables)))
            return ValidationResult(without_evidence("baseline", str(reason)), nothing)
        loop = NominalLoop(baseline.evaluator, controller, self.view, interface.region, in_c)
        evidence = falsify(loop, baseline)
        starts = evidence.comparison.indices[-100:]
        states = [loop.initialize(self.test_set.points[starts])]
        for _ in range(4):
            states.append(loop.run(states[-1], len(states))[1])
        visited = loop.x_star(np.vstack([*states, evidence.rollouts.final_state[starts]]))
        visited = visited[(np.abs(visited) < 1e30).all(axis=1)]
        verdict = decide(loop, baseline, evidence)
        if counterexamples and verdict.verdict != "fail":
            known = baseline.at(np.array(counterexamples), self.goal)
            if found := retest(loop, known, list(range(len(counterexamples)))):
                verdict = with_counterexample(verdict, found.verdict)
        if not self.robust_setup:
            return ValidationResult(verdict, visited)
        robust = self.robust_setup.evaluator(self.mpc, baseline)
        feedback = explicit(controller, self.view, interface, self.estimator)
        numbers = np.arange(len(robust.sample), len(self.test_set.points))
        robust_result = decision.validate(robust, feedback, numbers, with_margins=True)
        stretch = RobustBatch(robust.simulator, robust.sample.take(slice(3)), feedback).noisy()
        logs = list(np.concatenate([stretch.measured, stretch.trajectory.u], axis=2))
        return ValidationResult(
            decision.combine_verdicts(verdict, robust_result.verdict), visited, logs
        )
