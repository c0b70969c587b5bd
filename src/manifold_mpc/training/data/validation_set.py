"""What is solved before the first round of `auto`."""

import numpy as np

from manifold_mpc.mpc.solver import MPC
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.mpc_rollouts import MPCSimulator
from manifold_mpc.training.data.demonstrations import AggregatedData, aggregate
from manifold_mpc.training.data.perturbed_states import more_steady_states, solve_perturbed
from manifold_mpc.validation.runs.test_set import TestSet, draw_initial_states, solve_test_set


def solve_validation_set(
    mpc: MPC, starts: int, sample: int, steps: int, rng: np.random.Generator
) -> tuple[TestSet, AggregatedData]:
    tried = draw_initial_states(mpc, starts, rng)
    found, courses = solve_test_set(mpc, tried, sample, steps, always_multistart=False)
    beside = solve_perturbed(mpc, courses, 2 * starts, rng)
    courses += more_steady_states(
        MPCSimulator(mpc, CostEvaluator(mpc.model, found.state_ranges[0]), always_multistart=False),
        mpc.model,
        courses,
        steps,
        rng,
    )
    return found, aggregate(mpc.model, tried, courses, beside)
