"""What the jobs of `auto` share: the MPC, its runs on the validation set, and the data so far."""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from manifold_mpc.config.evaluation import ClosedLoop, Goal
from manifold_mpc.export.verification.native import NativeController, with_shared_code
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.features.view import View
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.layers import Affine
from manifold_mpc.simulation.feedback_laws import FeedbackLaw, explicit
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.synthesis.input_set import build_input_set
from manifold_mpc.training.auto.records import strict
from manifold_mpc.training.auto.screening import stays_bad
from manifold_mpc.training.data.aggregated import AggregatedData, feasible_region
from manifold_mpc.training.data.curriculum import Curriculum
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.data.hard_states import HardStates
from manifold_mpc.training.data.low_cost_states import LowCostStates
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.validation.robust.faults import compare_output_feedback
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.comparison import Comparison, compare
from manifold_mpc.validation.runs.monte_carlo import monte_carlo, worth_compiling
from manifold_mpc.validation.runs.test_set import TestSet
from manifold_mpc.validation.validator import RobustSetup


class TrainingContext:
    """The plant and the data of one job. It raises NoBaseline if the MPC has no usable run."""

    def __init__(
        self,
        mpc: MPC,
        view: View,
        data: Dataset,
        goal: Goal,
        closed_loop: ClosedLoop,
        validation_set: TestSet,
        aggregated: Sequence[AggregatedData],
        robust_setup: RobustSetup | None = None,
    ) -> None:
        self.mpc = mpc
        self.model = mpc.model
        self.view = view
        self.interface = data.interface
        self.closed_loop = closed_loop
        self.goal = goal
        """The user's goal."""
        self.strict_goal = strict(goal)
        self.baseline = MPCBaseline(
            mpc, validation_set, closed_loop.steps, self.strict_goal, always_multistart=False
        )
        """The MPC's runs on the validation set, with the strict goal."""
        self.demonstrations = Demonstrations.of(data).with_aggregated(aggregated, view, mpc.model)
        self.region = feasible_region(mpc.model, aggregated)
        self.counterexamples = mpc.model.box[:0]
        """Initial states from which an earlier network failed."""
        self.input_set, _ = build_input_set(mpc.model, view.variables)
        self.robust = robust_setup.evaluator(mpc, self.baseline) if robust_setup else None
        """The output-feedback runs, for a system with sensors or uncertain constants."""
        self._estimator = robust_setup.estimator(mpc, view) if robust_setup else None
        self.hard_states = HardStates.joined([each.hard_states for each in aggregated])
        """The initial states on which training concentrates. They include the counterexamples."""
        self._low_cost_states: LowCostStates | None = None

    @property
    def irrelevant_states(self) -> list[str]:
        """The states on which neither the cost nor a constraint depends."""
        is_irrelevant = np.isinf(self.baseline.evaluator.relevant_ranges)
        return list(compress(self.model.problem.all_states, is_irrelevant))

    def add_counterexamples(self, points: Sequence[Sequence[float]]) -> None:
        """Makes training concentrate on these initial states, and tests include them."""
        self.counterexamples = np.vstack([self.counterexamples, *points])
        added = HardStates.not_compared(self.model, self.counterexamples)
        self.hard_states = HardStates.joined([self.hard_states, added])

    def curriculum(self, network: PolicyNetwork, rng: np.random.Generator) -> Curriculum:
        """Returns a source of initial states that concentrates where networks tend to do badly."""
        hard_states, low_cost = self.hard_states.points, self.low_cost_states(network, rng)
        return Curriculum(self.model, self.region, self.demonstrations, hard_states, low_cost, rng)

    def low_cost_states(self, network: PolicyNetwork, rng: np.random.Generator) -> LowCostStates:
        """Returns the job's random walks. The first call spreads them by this network's runs."""
        if self._low_cost_states is None:
            points, steady = self.demonstrations.points, self.demonstrations.at_steady_state
            origins = points[steady] if steady.any() else points
            mean_cost = self.baseline.cost_scale.mean
            self._low_cost_states = LowCostStates(self.model, self.region, origins, mean_cost, rng)
            self._low_cost_states.explore(self.loop(network), self.baseline)
        return self._low_cost_states

    def controller(self, network: PolicyNetwork) -> Controller:
        """Returns the network with its clipping and its projection, as it will be delivered."""
        return Controller(network.layers, self.interface, {}, move_set=self.input_set)

    def loop(self, network: PolicyNetwork) -> NominalLoop:
        """Returns the network's closed loop on the model, with the true state."""
        controller = self.controller(network)
        evaluator, in_c = self.baseline.evaluator, self._in_c(controller)
        return NominalLoop(evaluator, controller, self.view, self.interface.region, in_c)

    def feedback(self, network: PolicyNetwork) -> FeedbackLaw:
        """Returns the network behind the system's estimator."""
        controller = self.controller(network)
        law = self._in_c(controller) or controller
        return explicit(law, self.view, self.interface, self._estimator, self._estimator_in_c)

    def _in_c(self, controller: Controller) -> NativeController | None:
        compiles = worth_compiling(self.baseline.test_set, self.baseline.steps)
        return with_shared_code(controller) if compiles else None

    @cached_property
    def _estimator_in_c(self) -> NativeController | None:
        """The estimator takes long to compile, so one with an empty law serves all networks."""
        if not self._estimator:
            return None
        n_x, n_u = len(self.interface.variables), len(self.interface.inputs)
        no_law = [Affine(np.zeros((n_x, n_u)), np.zeros(n_u))]
        return self._in_c(Controller(no_law, self.interface, {}, estimator=self._estimator))

    def on_validation_set(self, network: PolicyNetwork) -> tuple[Comparison, np.ndarray]:
        """Returns its runs beside the MPC's, and which of all its runs stay bad."""
        baseline, loop = self.baseline, self.loop(network)
        runs = monte_carlo(loop, baseline.test_set.points, baseline.steps)
        return compare(baseline, runs, baseline.sample.tolist()), stays_bad(baseline, loop, runs)

    def output_feedback_ratios(self, network: PolicyNetwork) -> np.ndarray:
        """Returns the cost ratios of its runs on the true plant, if the system has such runs."""
        if not (robust := self.robust):
            return np.empty(0)
        runs = robust.run(robust.sample, self.feedback(network))
        return compare_output_feedback(robust, robust.sample, runs).ratio
