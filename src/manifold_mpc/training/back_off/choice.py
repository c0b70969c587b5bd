"""Choosing a system's back-offs, and measuring what they cost."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.config.problem import Problem
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.back_off import BackOffs, with_back_offs
from manifold_mpc.mpc.preparation import choose_scheme, temporary_mpc
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.laws import Implicit
from manifold_mpc.simulation.runs import SimulationConditions, per_run, simulate
from manifold_mpc.training.back_off.search import find_back_offs, left_to_auto
from manifold_mpc.training.back_off.tuning import BACK_OFF
from manifold_mpc.validation.metrics.cost_scale import CostScale
from manifold_mpc.validation.metrics.mean_cost import mean_ratio
from manifold_mpc.validation.robust.runs import RobustEvaluator
from manifold_mpc.validation.robust.settings import RobustSettings
from manifold_mpc.validation.runs.baseline import MPCBaseline, NoBaseline
from manifold_mpc.validation.runs.test_set import draw_initial_states, solve_test_set


def choose_back_offs(
    problem: Problem, robust: RobustSettings | None, goal: Goal, steps: int, seed: int
) -> BackOffs:
    """Finds the back-offs that are left to `auto`, unless `robust` is None, and the cost of all."""
    model, rng = Model(problem), generator(seed)
    with MPC(model, choose_scheme(model, pilots=BACK_OFF.pilot_runs)) as mpc:
        values = model.back_offs
        if robust and left_to_auto(mpc).any():
            try:
                values = find_back_offs(mpc, _evaluator(mpc, robust, goal, rng), steps, rng)
            except NoBaseline:  # the verdict says so
                return BackOffs(values=values.tolist())
        cost_ratio = cost_of_back_offs(mpc, values, steps, rng) if values.any() else None
    return BackOffs(values=values.tolist(), cost_ratio=cost_ratio)


def _evaluator(
    mpc: MPC, settings: RobustSettings, goal: Goal, rng: np.random.Generator
) -> RobustEvaluator:
    """Sets the output-feedback loop up from a test set that is just large enough for that."""
    steps, tried = settings.closed_loop.steps, draw_initial_states(mpc, BACK_OFF.pilot_states, rng)
    while len(tried.points) < 2000 and sum(each.solved for each in tried.solutions) < 2:
        tried = draw_initial_states(mpc, 4 * len(tried.points), rng)
    tried = replace(tried, uniform=len(tried.points))
    test_set, _ = solve_test_set(mpc, tried, BACK_OFF.pilot_runs, steps, always_multistart=False)
    baseline = MPCBaseline(mpc, test_set, steps, goal, always_multistart=False)
    with TemporaryDirectory() as folder:
        test_set.save(path := Path(folder) / "test_set.npz")
        return RobustEvaluator(mpc, baseline, settings, path)


def cost_of_back_offs(
    mpc: MPC, back_offs: np.ndarray, steps: int, rng: np.random.Generator
) -> float | None:
    """Returns the cost ratio of the MPC with these back-offs to the MPC with none.

    Both run on the model without noise. The result is None if no run of both is complete.
    """
    tried = draw_initial_states(mpc, BACK_OFF.cost_runs, rng)
    points = tried.points[[each.solved for each in tried.solutions]]
    if not len(points):
        return None
    nominal = Model(with_back_offs(mpc.model, 0 * back_offs))
    p, evaluator = nominal.split(points)[1], CostEvaluator(nominal)
    references = np.repeat(p[:, None], steps, axis=1)
    conditions = SimulationConditions(points, references, np.zeros((len(p), steps, nominal.n_x)))
    runs = []
    for model in (nominal, Model(with_back_offs(mpc.model, back_offs))):
        with temporary_mpc(model, mpc.scheme, len(points) * steps) as each:
            runs.append(simulate(model, conditions, per_run([Implicit(each) for _ in points])))
    nominal_cost, cost = (evaluator(points, references, each).cost for each in runs)
    if not (complete := np.isfinite(nominal_cost + cost)).any():
        return None
    p, baseline, nominal_cost = p[complete], runs[0].take(complete), nominal_cost[complete]
    scale = CostScale(evaluator, p, baseline, nominal_cost)
    normalizer = nominal_cost - scale.floor(p, baseline)
    return mean_ratio(cost[complete] - nominal_cost, normalizer, scale.min_normalizer)
