"""What is solved before the first round of `auto`."""

import numpy as np

from manifold_mpc.mpc.solver import MPC
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.mpc_rollouts import MPCSimulator
from manifold_mpc.training.data.aggregated import AggregatedData, aggregate
from manifold_mpc.training.data.perturbed_states import more_steady_states, solve_perturbed
from manifold_mpc.training.data.tuning import DEMONSTRATIONS
from manifold_mpc.validation.runs.test_set import TestSet, draw_initial_states, solve_test_set


def solve_validation_set(
    mpc: MPC, starts: int, sample: int, steps: int, rng: np.random.Generator
) -> tuple[TestSet, AggregatedData]:
    """Solves the MPC at `starts` initial states, and runs it from `sample` of them.

    The rounds compare their networks on these runs, and learn from all that was solved for them.
    No verdict uses them.
    """
    initial = draw_initial_states(mpc, starts, rng)
    validation_set, rollouts = solve_test_set(mpc, initial, sample, steps, always_multistart=False)
    perturbed = solve_perturbed(mpc, rollouts, DEMONSTRATIONS.perturbations_per_state * starts, rng)
    evaluator = CostEvaluator(mpc.model, validation_set.state_ranges[0])
    simulator = MPCSimulator(mpc, evaluator, always_multistart=False)
    rollouts += more_steady_states(simulator, mpc.model, rollouts, steps, rng)
    return validation_set, aggregate(mpc.model, initial, rollouts, [perturbed])
