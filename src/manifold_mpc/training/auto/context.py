"""What the jobs of `auto` share: the plant, the MPC's practice runs, and all that was solved."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import casadi as ca
import numpy as np

from manifold_mpc.config.evaluation import ClosedLoop, Goal
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.features.view import View
from manifold_mpc.model.model import rowwise
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.simulation.feedback_laws import FeedbackLaw, explicit
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.synthesis.input_set import build_input_set
from manifold_mpc.training.auto.records import strict
from manifold_mpc.training.data.demonstrations import (
    AggregatedData,
    Demonstrations,
    feasible_region,
)
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.training.fit.step import Step
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.test_set import TestSet
from manifold_mpc.validation.validator import RobustSetup

_LONGEST_RUN = 60


class TrainingContext:
    def __init__(
        self,
        mpc: MPC,
        view: View,
        data: Dataset,
        goal: Goal,
        closed_loop: ClosedLoop,
        surveys: Sequence[Path],
        notes: Sequence[Path],
        robust_setup: RobustSetup | None = None,
        counterexamples: Sequence[Sequence[float]] = (),
    ) -> None:
        """Raises NoReference if the MPC gives nothing to compare with."""
        self.mpc, self.view, self.closed_loop, self._interface = (
            mpc,
            view,
            closed_loop,
            data.interface,
        )
        self.baseline = MPCBaseline(
            mpc, TestSet.load(surveys), closed_loop.steps, strict(goal), always_multistart=False
        )
        solved = AggregatedData.load(notes)
        self.demonstrations = Demonstrations.of(data).with_aggregated(solved, view, mpc.model)
        self.region = feasible_region(mpc.model, solved)
        self.counterexamples = np.reshape(counterexamples, (-1, mpc.model.box.shape[1]))
        self._recently_hard = np.vstack([each.hard for each in solved[-4:]])
        self._steps: dict[tuple[bytes, bytes], tuple[int, Step]] = {}
        self.moves, _ = build_input_set(mpc.model, view.variables)
        self.robust = robust_setup.evaluator(mpc, self.baseline) if robust_setup else None
        self._estimator = robust_setup.estimator(mpc, view) if robust_setup else None

    @property
    def hard(self) -> np.ndarray:
        """The initial states near which training concentrates."""
        return np.vstack([self._recently_hard, self.counterexamples])

    def step(self, student: PolicyNetwork) -> tuple[int, Step]:
        """The length of a training run, and its step. Students of any shape share them."""
        key = student.margins.tobytes(), student.penalties.tobytes()
        if key not in self._steps:
            length, ends = _run_length(self)
            evaluator = self.baseline.evaluator
            self._steps[key] = length, Step(self.mpc, evaluator, self.view, student, ends)
        return self._steps[key]

    @cached_property
    def pays_at_steady_state(self) -> bool:
        """Whether the MPC rests where another move would be cheaper for now, as in heating.

        A run of finite length then gains by running the plant down, and training would learn that.
        """
        model, scaling, rests = (
            self.mpc.model,
            self.mpc.scaling,
            self.demonstrations.take(self.demonstrations.at_steady_state),
        )
        x, p, _ = model.split(rests.points)
        slope = model.function("slope", ca.gradient(model.stage_cost, model.u))
        sizes = np.abs(rowwise(slope, x, rests.policy[:, 0], p)) @ scaling.u_scale
        return bool(len(sizes) and np.median(sizes) > 1e-3 * scaling.cost)

    def feedback(self, student: PolicyNetwork) -> FeedbackLaw:
        return explicit(self.controller(student), self.view, self._interface, self._estimator)

    def controller(self, student: PolicyNetwork) -> Controller:
        return Controller(student.layers, self._interface, {}, move_set=self.moves)

    def loop(self, student: PolicyNetwork) -> NominalLoop:
        return NominalLoop(
            self.baseline.evaluator, self.controller(student), self.view, self._interface.region
        )


def _run_length(context: TrainingContext) -> tuple[int, np.ndarray]:
    """Steps in which the MPC spends nearly all its cost, and how it then stands to each limit."""
    baseline, horizon = context.baseline, context.mpc.model.horizon
    starts, evaluator = baseline.test_set.points[baseline.usable], baseline.evaluator
    trace = Trajectory.joined(
        [baseline[start].trajectory for start in baseline.usable.tolist()], baseline.steps
    )
    p = baseline.p[baseline.usable][:, None]
    stages = evaluator(starts, p, trace).stages
    left = np.cumsum(np.abs(stages - stages[:, -1:])[:, ::-1], axis=1)[:, ::-1]
    spent = np.quantile((left > 1e-4 * left[:, :1]).sum(axis=1), 0.9)
    length = int(np.clip(1.2 * spent, max(horizon, 10), max(horizon, _LONGEST_RUN)))
    ends = evaluator(starts, p, trace.with_length(length)).peak_violations / evaluator.sizes
    return length, np.nan_to_num(np.quantile(ends, 0.9, axis=0))
