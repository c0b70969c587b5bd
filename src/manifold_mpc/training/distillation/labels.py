"""Demonstrations from the teacher, which labels any number of states without a solve."""

import numpy as np

from manifold_mpc.runtime.layers import apply
from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.auto.tuning import DISTILLATION
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.data.tuning import CURRICULUM, DEMONSTRATIONS
from manifold_mpc.training.fit.policy_network import PolicyNetwork


def teachers_demonstrations(
    teacher: PolicyNetwork,
    context: TrainingContext,
    initial_states: np.ndarray,
    steps: int,
    rng: np.random.Generator,
) -> Demonstrations:
    """Labels the MPC's demonstrated states, and the teacher's own runs, half of them disturbed."""
    model, known, loop = context.model, context.demonstrations, context.loop(teacher)
    count, n_x, tuning = len(initial_states), model.n_x, DISTILLATION
    sizes = 10 ** rng.uniform(*tuning.perturbation_exponents, (count, 1))
    sizes *= rng.integers(2, size=(count, 1))
    states, rows = loop.initialize(initial_states), [known.x]
    for step in range(steps):
        kept = rng.random(count) < tuning.kept_steps / (tuning.kept_steps + step)
        rows.append(loop.x_star(states[kept]))
        states, _ = loop.step(states)
        disturbances = rng.standard_normal((count, n_x)) * context.baseline.evaluator.state_ranges
        if model.reachable:  # mostly in directions that the plant can take
            directions = rng.permutation(initial_states)[:, :n_x] - states[:, :n_x]
            disturbances /= DEMONSTRATIONS.unreachable_shrink
            disturbances += CURRICULUM.reachable_stretch * directions
        states[:, :n_x] += sizes * disturbances
    x, low, high = np.vstack(rows), known.x.min(axis=0), known.x.max(axis=0)
    reach = tuning.max_extrapolation * (high - low)
    x = x[((x >= low - reach) & (x <= high + reach)).all(axis=1)]
    policy = apply(teacher.layers, x).reshape(len(x), *known.policy.shape[1:])
    return Demonstrations(
        points=x[:, :0],
        x=x,
        policy=policy.clip(model.low, model.high),
        cost=np.full(len(x), np.nan),
        at_steady_state=np.zeros(len(x), bool),
    )
