"""Finding out whether the MPC's optima compete, and demonstrating the best of them.

Where two local optima are equally good, the control law jumps from one to the other. Each side of
the jump is a branch. A solve that starts from the network's own inputs stays on the network's
branch, so these solves start from many other guesses.
"""

from itertools import combinations

import numpy as np

from manifold_mpc.mpc.solver import MPC
from manifold_mpc.progress import progress
from manifold_mpc.simulation.mpc_rollouts import MPCRollout, MPCSimulator
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.simulation.tuning import SIMULATION
from manifold_mpc.training.data.hard_states import neighbours
from manifold_mpc.training.data.tuning import BRANCHES
from manifold_mpc.validation.runs.monte_carlo import monte_carlo
from manifold_mpc.validation.runs.test_set import SolvedStates


def optima_compete(mpc: MPC, points: np.ndarray, lowest_cost: float) -> bool:
    """Tells whether the MPC has two distinct optima of similar cost at some of the first points.

    Costs count from `lowest_cost`, which is that of the cheapest policy known.
    """
    if mpc.starts == 1 or mpc.solver.is_global:
        return False
    points = points[: BRANCHES.examined_states]
    competing = 0
    for point in points:
        solutions = [mpc.solve(point, cold=[number]) for number in range(SIMULATION.first_guesses)]
        costs = [each.cost for each in solutions if each.solved]
        if not costs:
            continue
        dearest = min(costs) + BRANCHES.similar_cost * abs(min(costs) - lowest_cost)
        policies = [each.policy for each in solutions if each.solved and each.cost <= dearest]
        competing += any(
            (np.abs(one - other) > BRANCHES.distinct_inputs * mpc.scaling.u_scale).any()
            for one, other in combinations(policies, 2)
        )
        if competing >= BRANCHES.competing_share * len(points):
            return True
    return False


def solve_branches(
    mpc: MPC,
    loop: NominalLoop,
    hard_states: np.ndarray,
    fresh: np.ndarray,
    lowest_cost: float,
    runs: int,
    rng: np.random.Generator,
) -> tuple[SolvedStates, list[MPCRollout]]:
    """Solves at the `fresh` states from several guesses, and runs the MPC near the hard ones.

    The fresh states at which the network costs most beside that optimum count as hard too.
    """
    model = mpc.model
    solutions = [mpc.solve(point) for point in progress(list(fresh), "policies")]
    optimal = np.array([each.cost for each in solutions]) - lowest_cost
    own = monte_carlo(loop, fresh, model.horizon).cost - lowest_cost
    with np.errstate(all="ignore"):
        ratios = own / (optimal + BRANCHES.least_cost * np.nanmean(optimal))
    costliest = fresh[np.argsort(-ratios)[: runs // BRANCHES.runs_per_state]]
    centres = np.vstack([hard_states[: len(costliest) // 2], costliest])
    centres = np.resize(centres, (runs if len(centres) else 0, centres.shape[1]))
    sizes = 10 ** rng.uniform(*BRANCHES.near_exponents, (len(centres), 1))
    starts = neighbours(model, centres, sizes, fresh, rng)
    rollouts = MPCSimulator(mpc, loop.evaluator).short_runs(starts, model.horizon)
    return SolvedStates(fresh, solutions, 0), rollouts
