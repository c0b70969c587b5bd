"""Following the MPC along a slow mode, without solving it at each of thousands of steps.

This is projective integration. The drifting states are extrapolated over many steps, and a short
run of the MPC then brings the fast states back to where they belong, and gives the new velocity.
"""

from collections.abc import Sequence

import numpy as np

from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.long_runs.drift import velocity
from manifold_mpc.simulation.long_runs.tuning import DRIFT
from manifold_mpc.simulation.mpc_rollouts import MPCRollout, MPCSimulator
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.simulation.tuning import CONVERGENCE


def follow_drifts(
    simulator: MPCSimulator, evaluator: CostEvaluator, rollouts: Sequence[MPCRollout], steps: int
) -> list[MPCRollout]:
    """Returns short pieces of the later course of some drifting runs, the fastest among them."""
    drifting = [each for each in rollouts if each.slow_states.any()]
    if not drifting:
        return []
    slow = np.any([each.slow_states for each in drifting], axis=0)
    velocities = np.array([_final_velocity(each, evaluator)[slow] for each in drifting])
    extremes = np.column_stack([velocities.argmin(axis=0), velocities.argmax(axis=0)])
    chosen = list(dict.fromkeys([*extremes.ravel().tolist(), *range(len(drifting))]))
    return [
        piece
        for index in chosen[: DRIFT.followed_runs]
        for piece in _follow(simulator, evaluator, drifting[index], steps)
    ]


def _follow(
    simulator: MPCSimulator, evaluator: CostEvaluator, last: MPCRollout, steps: int
) -> list[MPCRollout]:
    """Extrapolates one run until its drift ends, the MPC fails, or the time is up."""
    model, ranges, slow = evaluator.model, evaluator.relevant_ranges, last.slow_states
    short_run = max(model.horizon, steps // CONVERGENCE.tail_parts, DRIFT.kept_steps)
    jump, steps_left, pieces = steps / 2, float(DRIFT.length_factor * steps), []
    for _ in range(DRIFT.max_jumps):
        before = _final_velocity(last, evaluator)
        if jump < 1 or (np.abs(before) * steps_left < DRIFT.distance * ranges).all():
            break
        jump = _within_constraints(evaluator, last, before, min(jump, steps_left))
        start = last.points[-1].copy()
        start[: model.n_x] += jump * before
        found = simulator.run(start, short_run, multistart=False)
        if not all(each.solved for each in found.solves) or np.isnan(found.trajectory.x).any():
            jump /= 4
            continue
        pieces.append(_last_steps(found, slow))
        if found.converged:
            break
        change = np.abs((_final_velocity(found, evaluator) - before) / ranges).max()
        time_constant = (jump + short_run) * np.abs(before / ranges).max() / max(change, 1e-300)
        last, steps_left = found, steps_left - jump - short_run
        jump = min(DRIFT.jump_growth * (jump + short_run), DRIFT.time_constants * time_constant)
    return pieces


def _final_velocity(rollout: MPCRollout, evaluator: CostEvaluator) -> np.ndarray:
    """Angles are left where they are, as a whole turn leads nowhere new."""
    x = rollout.trajectory.x[0]
    found = velocity(x[-max(2, len(x) // CONVERGENCE.tail_parts) :])
    return np.where(evaluator.model.periods > 0, 0, found)


def _within_constraints(
    evaluator: CostEvaluator, last: MPCRollout, speed: np.ndarray, jump: float
) -> float:
    """Halves a jump until it no longer carries the state across a constraint."""
    x, p, _ = evaluator.model.split(last.points[-1:])
    u = last.trajectory.u[:, -1]
    allowed = evaluator.violations(x, u, p, x) + DRIFT.max_violation * evaluator.sizes
    while jump >= 1:
        target = x + jump * speed
        if (evaluator.violations(target, u, p, target) <= allowed)[:, ~evaluator.at_end].all():
            break
        jump /= 2
    return jump


def _last_steps(rollout: MPCRollout, slow_states: np.ndarray) -> MPCRollout:
    count, whole = DRIFT.kept_steps, rollout.trajectory
    return MPCRollout(
        trajectory=Trajectory(whole.x[:, -count - 1 :], whole.u[:, -count:]),
        points=rollout.points[-count:],
        solves=rollout.solves[-count:],
        converged=rollout.converged,
        slow_states=slow_states,
    )
