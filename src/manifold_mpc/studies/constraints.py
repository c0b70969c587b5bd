"""Keeping constraints beyond the input limits: not at all, by projection, and by a guard."""

import time
from collections.abc import Callable

import numpy as np

from manifold_mpc.files import Record
from manifold_mpc.model.constraints import ROUNDING
from manifold_mpc.online.prediction import Predictor
from manifold_mpc.online.strategies import Guard
from manifold_mpc.scoring.scores import ClosedLoopScorer
from manifold_mpc.simulation.runs import per_run, simulate
from manifold_mpc.studies.context import StudyContext

Method = Callable[[np.ndarray], tuple[np.ndarray, str]]  # point -> the move, and where it came from


def study(context: StudyContext) -> Record:
    """`dead_ends` lists, for each run without noise, the first state with no feasible policy."""
    model, rows, dead_ends = context.mpc.model, [], []
    hard = [row.soft is None for row in model.rows]
    methods = [
        "none",
        *["projection"] * context.controller.can_project,
        "guard",
        "guard_with_solver",
    ]
    for condition in ("quiet", "noisy"):
        baseline = context.baselines[condition]
        judge = ClosedLoopScorer(model, baseline)
        for name in ["implicit_mpc", *methods]:
            trace, row = baseline.trajectory, {"seconds_per_step": baseline.statistics["seconds"]}
            if name != "implicit_mpc":
                logs = [_Logged(_method(name, context)) for _ in baseline.conditions.initial_states]
                trace = simulate(model, baseline.conditions, per_run(logs))
                sources = np.array([log.sources for log in logs])
                row = {
                    "seconds_per_step": np.mean([log.seconds for log in logs]) / sources.shape[1],
                    "intervention_share": np.mean(sources != "controller"),
                    "infeasible_steps": int(np.sum(sources == "infeasible")),
                }
                if condition == "quiet" and name in ("projection", "guard_with_solver"):
                    dead_ends += [
                        {"method": name, "run": run}
                        | dict(zip(model.problem.point, log.dead_end, strict=True))
                        for run, log in enumerate(logs)
                        if log.dead_end is not None
                    ]
            worst = judge.violations(trace)[:, hard]
            violating = (worst > ROUNDING * judge.evaluator.sizes[hard]).any(axis=1)
            row |= {"max_violation": worst.max(), "violating_runs": int(violating.sum())}
            row |= {"cost_ratio": judge.score(trace).cost_ratio, "starts": len(worst)}
            rows.append({"method": name, "state_noise": condition == "noisy"} | row)
    return {"rows": rows, "dead_ends": dead_ends}


class _Logged:
    def __init__(self, method: Method) -> None:
        self._method, self.seconds = method, 0.0
        self.sources: list[str] = []
        self.dead_end: np.ndarray | None = None

    def __call__(self, point: np.ndarray) -> np.ndarray:
        began = time.perf_counter()
        move, source = self._method(point)
        self.seconds += time.perf_counter() - began
        self.sources.append(source)
        if source == "infeasible" and self.dead_end is None:
            self.dead_end = point
        return move


def _method(name: str, context: StudyContext) -> Method:
    controller, predictor = context.controller, Predictor(context.controller, context.mpc)
    guard = Guard(controller, context.mpc, solver=name == "guard_with_solver")
    names = context.mpc.model.problem.point

    def method(point: np.ndarray) -> tuple[np.ndarray, str]:
        x = predictor.x(point)
        if not np.isfinite(x).all():
            return np.full(len(controller.inputs), np.nan), "infeasible"
        if name == "none":
            return controller(x), "controller"
        if name != "projection":
            return guard(dict(zip(names, point, strict=True))), guard.source
        policy, feasible = controller.project(x)
        moved = np.abs((policy[0] - controller(x)) / context.mpc.scaling.u_scale).max() > 1e-9
        return policy[0], ("projection" if moved else "controller") if feasible else "infeasible"

    return method
