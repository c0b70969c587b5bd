"""Testing the constraints from many more random initial states than the test set has.

The controller runs from all of them. The MPC is solved only where the controller violates a
constraint or diverges, to tell whether that initial state is feasible.
"""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.mpc.solver import MPC
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.validation.nominal.planner import Planner
from manifold_mpc.validation.nominal.tuning import SCREENING
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.monte_carlo import extend_rollouts, monte_carlo


@dataclass
class Screening:
    """What became of each draw, up to the first that a budget did not cover."""

    suspects: np.ndarray
    """The feasible initial states from which the controller violates a constraint or diverges."""
    kept: int = 0
    """The number of those from which it keeps the constraints."""
    infeasible: int = 0
    unsolved: int = 0
    """The numbers of the others, at which the MPC is infeasible or its solver gave up."""


def screen(
    loop: NominalLoop,
    baseline: MPCBaseline,
    mpc: MPC,
    effort: int,
    rng: np.random.Generator,
    in_training: bool,
) -> Screening:
    """Tests random initial states, within the budgets for a test set of `effort` initial states.

    It tests none in NumPy, which is too slow, nor from a log, which has no further rows.
    """
    model, found = loop.model, Screening(loop.model.box[:0])
    if not loop.is_compiled or (model.problem.starts and model.problem.starts.log):
        return found
    planner, watched = Planner(mpc, SCREENING.solves * effort), _watched(baseline)
    wanted = SCREENING.initial_states * effort
    work = SCREENING.work * effort * (SCREENING.training_share if in_training else 1)
    drawn, work_before, size = 0, loop.work, min(wanted, SCREENING.first_batch)
    while size > 0:
        points = model.draw(rng, size, held_out=True)
        runs = extend_rollouts(loop, monte_carlo(loop, points, baseline.steps), baseline.steps)
        violates = (runs.excess[:, watched] > baseline.tolerance).any(axis=1)
        failing = np.flatnonzero(violates | np.isinf(runs.cost) | np.isnan(runs.motion))
        for done, row in enumerate(failing.tolist()):
            if planner.solves_left <= 0 or len(found.suspects) >= SCREENING.mpc_runs:
                found.kept += row - done
                return found
            status = planner.solve(points[row][None])[0].status
            if status == "solved":
                found.suspects = np.vstack([found.suspects, points[row]])
            elif status == "infeasible":
                found.infeasible += 1
            else:
                found.unsolved += 1
        found.kept += size - len(failing)
        drawn += size
        solves = len(found.suspects) + found.infeasible + found.unsolved
        spent = (loop.work - work_before) * (1 + SCREENING.runs_per_solve * solves / drawn)
        affordable = int((work - spent) * drawn / spent)
        size = min(wanted - found.kept, affordable, SCREENING.max_batch)
    return found


def _watched(baseline: MPCBaseline) -> np.ndarray:
    """Marks the hard constraints along a run, and the others that the MPC was not seen to miss."""
    evaluator = baseline.evaluator
    in_runs = [baseline[index].violations for index in baseline.usable.tolist()]
    violations = np.vstack([*in_runs, baseline.test_set.planned_violations / evaluator.sizes])
    return (evaluator.hard & ~evaluator.at_end) | (violations <= baseline.tolerance).all(axis=0)
