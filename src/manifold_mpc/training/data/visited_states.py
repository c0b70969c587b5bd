"""The DAgger step of `auto`: solving the MPC at the states that the controller itself visits."""

import numpy as np

from manifold_mpc.mpc.ocp.solution import Solution
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.progress import progress
from manifold_mpc.simulation.mpc_rollouts import MPCRollout
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.simulation.steady_state import settling_steps
from manifold_mpc.training.data.tuning import DEMONSTRATIONS


def solve_along_rollouts(
    mpc: MPC, loop: NominalLoop, initial_states: np.ndarray, steps: int, budget: int
) -> list[MPCRollout]:
    """Labels the controller's run from each initial state in turn, within `budget` solves."""
    model = mpc.model
    runs, _ = loop.run(loop.initialize(initial_states), steps + model.horizon)
    ranges = DEMONSTRATIONS.labelled_settling * loop.evaluator.relevant_ranges
    transients = settling_steps(np.nan_to_num(runs.x), ranges) + 1
    per_horizon, further = DEMONSTRATIONS.max_labels_per_run
    rollouts = []
    for k, initial_state in enumerate(progress(list(initial_states), "labelled runs")):
        length = min(transients[k], steps, per_horizon * model.horizon + further, budget)
        _, p, _ = model.split(initial_state)
        later = [model.join(runs.x[k, i + 1], p, runs.u[k, i]) for i in range(length)]
        points = [initial_state, *later][:length]
        if solutions := _solve_along(mpc, points, runs.u[k]):
            run = Trajectory(runs.x[k : k + 1], runs.u[k : k + 1]).with_length(len(solutions))
            rollouts.append(MPCRollout(run, np.array(points[: len(solutions)]), solutions, False))
        budget -= len(solutions)
        if budget <= 0:
            break
    return rollouts


def before_late_violations(
    loop: NominalLoop, initial_states: np.ndarray, lengths: np.ndarray, tolerance: float
) -> np.ndarray:
    """Returns the states shortly before a violation, in runs that first violate a constraint late.

    Labelling and training follow a run only through its first steps, so they must begin there.
    Each run lasts as many steps as `lengths` says.
    """
    model, evaluator = loop.model, loop.evaluator
    segment = max(model.horizon, DEMONSTRATIONS.steps_before_violation)
    earlier = states = loop.initialize(initial_states)
    found = [states[:0]]
    for step in range(0, lengths.max(initial=0), segment):
        runs = loop.statistics(states, segment)
        excess = (runs.peak_excess / evaluator.sizes)[:, ~evaluator.at_end]
        violates = (excess > tolerance).any(axis=1)
        if step > segment:
            found.append(earlier[violates])
        going_on = ~violates & (lengths > step + segment) & np.isfinite(runs.cost)
        earlier, states, lengths = states[going_on], runs.final_state[going_on], lengths[going_on]
        if not len(states):
            break
    return np.vstack(found)[:, : model.box.shape[1]]


def _solve_along(mpc: MPC, points: list[np.ndarray], inputs: np.ndarray) -> list[Solution]:
    """Solves at each point, until the run has diverged or two solves in a row have failed."""
    solutions: list[Solution] = []
    for step, point in enumerate(points):
        failed_twice = step > 1 and not any(each.solved for each in solutions[-2:])
        if failed_twice or not np.isfinite(point).all():
            break
        guess = mpc.shifted(solutions[-1]) if step else None
        if guess is None:
            own_inputs = np.nan_to_num(inputs[step : step + mpc.model.horizon])
            guess = mpc.from_policy(point, own_inputs, warm=False)
        solutions.append(mpc.solve(point, guess, mpc.multistart(step)))
    return solutions
