"""A fallback control input that takes a trajectory past a point where the solver failed."""

import numpy as np

from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.discrete import nearest_allowed

_LEVELS = (-1.0, -0.9, -0.7, -0.4, 0.0, 0.4, 0.7, 0.9, 1.0)  # in half-ranges from the middle


def fallback_step(
    mpc: MPC, point: np.ndarray, plan: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """Returns the next point under a fallback policy, and that policy shifted by a step.

    The policy is the best of `plan`, which is the last one shifted, and of some constant
    inputs: the one that violates the fewest constraints, and then the cheapest. There is none if
    all of them leave the model's domain, or if the plant has diverged.
    """
    model, scaling = mpc.model, mpc.scaling
    _, p, previous = model.split(point)
    given = np.tile(p, (model.horizon, 1))
    cost = model.function("costs", model.stage_cost, model.terminal_cost)
    levels = np.clip(scaling.u_centre + np.outer(_LEVELS, scaling.u_scale), model.low, model.high)
    policies = [np.tile(level, (model.horizon, 1)) for level in levels]
    if previous.size:
        reach = np.outer(np.arange(model.horizon) + 1, model.max_step)
        policies = [np.clip(each, previous - reach, previous + reach) for each in policies]
    if model.values:  # a held value keeps the rate limits
        last = previous if previous.size else None
        firsts = [nearest_allowed(each[0], model.values, last, model.max_step) for each in policies]
        policies = [np.tile(first, (model.horizon, 1)) for first in firsts]
    ranked = []
    for policy in policies if plan is None else [plan, *policies]:
        states = mpc.rollout(point, policy)
        total = rowwise(cost, states[:-1], policy, given)[:, 0].sum()
        total += rowwise(cost, states[-1:], policy[-1:], given[-1:])[0, 1]
        if np.isfinite(states).all() and np.isfinite(total):
            violated = (
                model.violations(states[:-1], policy, given, states[1:]) > 1e-6 * scaling.rows
            )
            ranked.append(((violated.sum(), total), states[1], policy))
    if not ranked:
        return None
    _, x, policy = min(ranked, key=lambda each: each[0])
    low, high = model.box[:, : model.n_x]
    if (np.maximum(low - x, x - high) > 2 * (high - low)).any():
        return None
    return model.join(x, p, policy[0]), shift_policy(policy)


def shift_policy(policy: np.ndarray) -> np.ndarray:
    """Returns a policy one step later, with its last control input held."""
    return np.vstack([policy[1:], policy[-1:]])
