"""The run that shows a fail, ready to be drawn."""

import numpy as np

from manifold_mpc.model.constraints import bound_of, name_of
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.validation.metrics.verdict import ComparedRun, Run
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.comparison import Comparison
from manifold_mpc.validation.runs.monte_carlo import RolloutSummary


def pair(evaluator: CostEvaluator, own: Trajectory, ideal: Trajectory) -> ComparedRun:
    problem = evaluator.model.problem
    apart = np.abs(evaluator.model.apart(own.x, ideal.x))[0] / evaluator.relevant_ranges
    return ComparedRun(
        own=Run(x=own.x[0].tolist(), u=own.u[0].tolist()),
        mpc=Run(x=ideal.x[0].tolist(), u=ideal.u[0].tolist()),
        state=int(np.nan_to_num(apart).max(axis=0)[: len(problem.states)].argmax()),
        bounds=[each.bounds for each in (problem.all_states | problem.inputs).values()],
    )


def compared_run(
    loop: NominalLoop,
    baseline: MPCBaseline,
    outcomes: RolloutSummary,
    found: Comparison,
    row: int,
    fault: str,
) -> ComparedRun:
    evaluator, start = baseline.evaluator, int(found.indices[row])
    steps = int(outcomes.steps[start])
    own, _ = loop.run(loop.initialize(baseline.test_set.points[start][None]), steps)
    ideal = baseline.rollout_for(start, steps).trajectory.with_length(steps)
    shown = pair(evaluator, own, ideal)
    if fault != "overstep":
        return shown
    index = int(found.violations[row].argmax())
    return with_limit(shown, evaluator, index, np.tile(baseline.p[start], (steps, 1)))


def with_limit(
    shown: ComparedRun, evaluator: CostEvaluator, index: int, p: np.ndarray
) -> ComparedRun:
    """`p` has the references of each step."""
    model, limit = evaluator.model, evaluator.model.rows[index]
    if bound_of(model, limit) is not None:
        state = list(model.problem.states).index(str(limit.key[1]))
        shown = shown.model_copy(update={"state": state})

    def excess(run: Run) -> list[float]:
        x, u = np.array(run.x), np.array(run.u)
        return (evaluator.excess(x[:-1], u, p, x[1:]) / evaluator.sizes)[:, index].tolist()

    update = {"limit": name_of(model, limit), "excess": (excess(shown.own), excess(shown.mpc))}
    return shown.model_copy(update=update)
