"""The study of enforcing constraints: not at all, by projection, and by `online.Guard`."""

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

# Maps a state to the control input and to the name of what produced it.
Method = Callable[[np.ndarray], tuple[np.ndarray, str]]


def study(context: StudyContext) -> Record:
    """Simulates each method with and without noise, and measures its constraint violations.

    `dead_ends` lists, for each run without noise, the first state that has no feasible policy.
    """
    model = context.mpc.model
    rows, infeasible_states = [], []
    hard = [row.soft is None for row in model.rows]
    methods = [
        "none",
        *(["projection"] if context.controller.can_project else []),
        "guard",
        "guard_with_solver",
    ]
    for condition in ("quiet", "noisy"):
        baseline = context.baselines[condition]
        scorer = ClosedLoopScorer(model, baseline)
        for name in ["implicit_mpc", *methods]:
            trace = baseline.trajectory
            row = {"seconds_per_step": baseline.statistics["seconds"]}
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
                    infeasible_states += [
                        {"method": name, "run": run}
                        | dict(zip(model.problem.point, log.first_infeasible_state, strict=True))
                        for run, log in enumerate(logs)
                        if log.first_infeasible_state is not None
                    ]
            worst = scorer.violations(trace)[:, hard]
            violating = (worst > ROUNDING * scorer.evaluator.sizes[hard]).any(axis=1)
            row |= {"max_violation": worst.max(), "violating_runs": int(violating.sum())}
            row |= {"cost_ratio": scorer.score(trace).cost_ratio, "starts": len(worst)}
            rows.append({"method": name, "state_noise": condition == "noisy"} | row)
    return {"rows": rows, "dead_ends": infeasible_states}


class _Logged:
    """A method that records its computation time and what produced each control input."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self.seconds = 0.0
        self.sources: list[str] = []
        self.first_infeasible_state: np.ndarray | None = None

    def __call__(self, point: np.ndarray) -> np.ndarray:
        began = time.perf_counter()
        control_input, source = self._method(point)
        self.seconds += time.perf_counter() - began
        self.sources.append(source)
        if source == "infeasible" and self.first_infeasible_state is None:
            self.first_infeasible_state = point
        return control_input


def _method(name: str, context: StudyContext) -> Method:
    controller = context.controller
    predictor = Predictor(controller, context.mpc)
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
        changed = np.abs((policy[0] - controller(x)) / context.mpc.scaling.u_scale).max() > 1e-9
        return policy[0], ("projection" if changed else "controller") if feasible else "infeasible"

    return method
