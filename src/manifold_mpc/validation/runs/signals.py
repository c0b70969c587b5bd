"""The outputs, constrained expressions and accumulated cost along two runs, for their plot."""

import re
from dataclasses import dataclass

import casadi as ca
import numpy as np

from manifold_mpc.config.language.expressions import parse
from manifold_mpc.model.constraints import bound_of, name_of
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.model import Model
from manifold_mpc.model.set_points import set_points
from manifold_mpc.model.symbols import INDEX, evaluate
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.validation.metrics.verdict import Signal

_COMPARISON = re.compile(r"(<=|>=|==|[<>≤≥])")


@dataclass(frozen=True)
class RunPair:
    """One run of the controller and one of the MPC, of equal length and in the same conditions."""

    evaluator: CostEvaluator
    point: np.ndarray
    """The MPC's point at the first step."""
    p: np.ndarray
    """(steps, n_p): the references and parameters."""
    own: Trajectory
    mpc: Trajectory

    @property
    def model(self) -> Model:
        return self.evaluator.model

    def values(self, expressions: list[ca.SX], run: Trajectory) -> np.ndarray:
        """Evaluates expressions at each state of a run. The result is (expressions, steps + 1)."""
        u, p = (np.vstack([rows, rows[-1:]]) for rows in (run.u[0], self.p))
        return rowwise(self.model.function("signals", *expressions), run.x[0], u, p).T

    def signal(self, name: str, value: ca.SX, **levels: ca.SX) -> Signal:
        """Evaluates an expression along both runs, with its `set_point`, `lower` or `upper`."""
        steps = len(self.p) if ca.depends_on(value, self.model.u) else len(self.p) + 1
        own = self.values([value], self.own)[0, :steps].tolist()
        mpc, *rest = self.values([value, *levels.values()], self.mpc)[:, :steps].tolist()
        return Signal(name=name, own=own, mpc=mpc, **dict(zip(levels, rest, strict=True)))


def accumulated_cost(pair: RunPair, steps: int) -> Signal:
    """Sums the cost of the first `steps` steps of both runs, and ends with the terminal cost."""

    def accumulate(run: Trajectory) -> list[float]:
        cost = pair.evaluator(pair.point[None], pair.p[None, :steps], run.with_length(steps))
        with np.errstate(all="ignore"):
            sums = np.append(0, np.cumsum(cost.stages[0]))
            sums[-1] += cost.terminal[0]
        return sums.tolist()

    return Signal(name="accumulated cost", own=accumulate(pair.own), mpc=accumulate(pair.mpc))


def tracked_outputs(pair: RunPair) -> list[Signal]:
    """Returns the outputs that follow a reference, and then the states with a fixed set point."""
    model, signals = pair.model, []
    for reference, error in set_points(model).items():
        output = error + model.scope[reference]
        name = _name_of_output(pair, output) or f"output that follows {reference}"
        signals.append(pair.signal(name, output, set_point=model.scope[reference]))
    for name, value in _fixed_set_points(model, pair.p[0, model.tunable_columns]).items():
        signals.append(pair.signal(name, model.scope[name], set_point=ca.SX(value)))
    return signals


def _name_of_output(pair: RunPair, output: ca.SX) -> str | None:
    """Finds the state or definition that has the same values as `output` along the MPC's run."""
    model = pair.model
    names = [
        name
        for name in (*model.problem.states, *model.problem.define)
        if name in model.scope
        and ca.depends_on(model.scope[name], model.x)
        and not ca.depends_on(model.scope[name], INDEX)
    ]
    wanted, *candidates = pair.values([output, *[model.scope[name] for name in names]], pair.mpc)
    rounding = 1e-9 * np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
    for name, values in zip(names, candidates, strict=True):
        if np.allclose(values, wanted, rtol=0, atol=rounding, equal_nan=True):
            return name
    return None


def _fixed_set_points(model: Model, tuning: np.ndarray) -> dict[str, float]:
    """Finds the states that the stage cost holds only as w (x - c)^2, with c other than zero."""
    gradient, found = ca.gradient(model.tuned(model.stage_cost, tuning), model.x), {}
    for index, name in enumerate(model.problem.states):
        state, derivative = model.x[index], gradient[index]
        curvature = ca.jacobian(derivative, state)
        if len(ca.symvar(derivative)) != 1 or ca.symvar(curvature):
            continue
        if (weight := float(ca.evalf(curvature))) > 0:
            found[name] = -float(ca.evalf(ca.substitute(derivative, state, ca.SX(0)))) / weight
    return {name: value for name, value in found.items() if value}


def constrained_quantity(pair: RunPair, index: int) -> Signal:
    """Returns what a constraint bounds, with all bounds that the same config entry puts on it."""
    model = pair.model
    name, value, bounds = as_bounded(model, index)
    for other, row in enumerate(model.rows):
        if row.key == model.rows[index].key:
            other_name, _, other_bounds = as_bounded(model, other)
            if other_name == name:
                bounds |= other_bounds
    at_end = bool(pair.evaluator.at_end[index])
    return pair.signal(name, value, **bounds).model_copy(update={"at_end": at_end})


def as_bounded(model: Model, index: int) -> tuple[str, ca.SX, dict[str, ca.SX]]:
    """Writes a constraint as a name, an expression, and its `lower` bound, `upper` one or both."""
    row = model.rows[index]
    if (bound := bound_of(model, row)) is not None:
        name = str(row.key[1])
        is_upper = float(ca.evalf(ca.jacobian(row.excess, model.scope[name]))) > 0
        return name, model.scope[name], {"upper" if is_upper else "lower": model.number(bound)}

    def bounds(side: str, level: ca.SX) -> dict[str, ca.SX]:
        return dict.fromkeys(("lower", "upper") if row.equality else (side,), level)

    siblings = [k for k, other in enumerate(model.rows) if other.key == row.key]
    parts = _COMPARISON.split(model.problem.constraints[int(row.key[1])].expression)
    if row.timed is not None or len(parts) != 2 * len(siblings) + 1:
        place = f" ({siblings.index(index) + 1})" if len(siblings) > 1 else ""
        return f"violation of {name_of(model, row)}{place}", row.excess, bounds("upper", ca.SX(0))
    first = 2 * siblings.index(index)
    left, sign, right = (" ".join(part.split()) for part in parts[first : first + 3])
    left_value, right_value = (evaluate(parse(text), model.scope) for text in (left, right))
    on_left, on_right = ("lower", "upper") if sign in (">=", ">", "≥") else ("upper", "lower")
    variables = ca.vertcat(model.x, model.u)
    if not ca.depends_on(right_value, variables):
        return left, left_value, bounds(on_left, right_value)
    if not ca.depends_on(left_value, variables):
        return right, right_value, bounds(on_right, left_value)
    name = f"{left} - {right}" if right.isidentifier() else f"{left} - ({right})"
    return name, left_value - right_value, bounds(on_left, ca.SX(0))
