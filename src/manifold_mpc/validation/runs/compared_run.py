"""Preparing the plot of a run beside the MPC's: its signals, and where it failed."""

import numpy as np

from manifold_mpc.simulation import steady_state
from manifold_mpc.validation.metrics.reasons import Fault
from manifold_mpc.validation.metrics.tuning import EVIDENCE
from manifold_mpc.validation.metrics.verdict import ComparedRun, Failure, Run, Signal
from manifold_mpc.validation.runs import signals
from manifold_mpc.validation.runs.signals import RunPair


def compared_run(pair: RunPair, fault: Fault | None, *, cost_steps: int) -> ComparedRun:
    """Gathers all that a plot needs. The cost ratio counts the first `cost_steps` steps."""
    model, problem = pair.model, pair.model.problem
    cost, outputs = signals.accumulated_cost(pair, cost_steps), signals.tracked_outputs(pair)
    violations = _signed_violations(pair)
    nearest = np.argsort(-violations.max(axis=0), kind="stable")[: EVIDENCE.max_signals]
    constraints: list[Signal] = []
    for index in nearest.tolist():
        signal = signals.constrained_quantity(pair, index)
        if not any(_is_same(signal, other) for other in constraints):
            constraints.append(signal)
    references = pair.values([model.scope[name] for name in problem.references], pair.mpc)
    return ComparedRun(
        own=Run(x=pair.own.x[0].tolist(), u=pair.own.u[0].tolist()),
        mpc=Run(x=pair.mpc.x[0].tolist(), u=pair.mpc.u[0].tolist()),
        state=int(_distances(pair).max(axis=0).argmax()),
        bounds=model.bounds_at(pair.p[0, model.tunable_columns]),
        cost=cost,
        references=dict(zip(problem.references, references.tolist(), strict=True)),
        outputs=outputs[: EVIDENCE.max_signals],
        constraints=constraints,
        failure=_locate(pair, fault, cost, outputs, violations) if fault else None,
    )


def _is_same(signal: Signal, other: Signal) -> bool:
    """Compares as text, in which NaN equals NaN."""
    return signal.name == other.name and signal.model_dump_json() == other.model_dump_json()


def _signed_violations(pair: RunPair) -> np.ndarray:
    """Returns (steps, constraints), as shares of their sizes. Negative values are within bounds."""
    evaluator, x = pair.evaluator, pair.own.x[0]
    arguments = x[:-1], pair.own.u[0], pair.p, x[1:]
    violations = evaluator.violations(*arguments)
    signed = np.where(violations > 0, violations, evaluator.excess(*arguments)) / evaluator.sizes
    signed[:-1, evaluator.at_end] = -np.inf
    return np.where(np.isnan(signed), -np.inf, signed)


def _distances(pair: RunPair) -> np.ndarray:
    """Returns (steps + 1, states): how far the runs are apart, as shares of each state's range."""
    with np.errstate(invalid="ignore"):
        apart = np.abs(pair.model.apart(pair.own.x, pair.mpc.x))[0] / pair.evaluator.relevant_ranges
    return np.nan_to_num(apart)[:, : pair.model.n_own]


def _locate(
    pair: RunPair, fault: Fault, cost: Signal, outputs: list[Signal], violations: np.ndarray
) -> Failure:
    """Finds the quantity that shows a fault, and the steps at which it does."""
    if fault.kind in ("worst", "mean"):
        return _excess_cost(fault, cost)
    if fault.kind in ("overstep", "outside") and fault.index is not None:
        return _violation(pair, fault, fault.index, violations[:, fault.index])
    x, model = pair.own.x[0], pair.model
    last = int(np.flatnonzero(np.isfinite(x).all(axis=1)).max(initial=0))
    first = 0 if fault.kind == "diverges" else steady_state.tail_start(last + 1)
    if first and last >= len(cost.own):  # leave out the part with noise, which the cost covers
        first = max(first, len(cost.own))
    if fault.kind == "offset" and fault.index is not None:
        signal = outputs[fault.index]
    else:
        if fault.kind in ("restless", "unstable"):
            sizes = np.ptp(x[first : last + 1], axis=0) / pair.evaluator.relevant_ranges
        else:
            sizes = _distances(pair)[last]
        name = list(model.problem.states)[sizes[: model.n_own].argmax()]
        tracked = (output for output in outputs if output.name == name)
        signal = next(tracked, None) or pair.signal(name, model.scope[name])
    return Failure(fault=fault.kind, signal=signal, step=last, first=first, last=last)


def _excess_cost(fault: Fault, cost: Signal) -> Failure:
    with np.errstate(invalid="ignore"):
        added = np.diff(np.subtract(cost.own, cost.mpc))
    added = np.nan_to_num(added, posinf=0).clip(min=0)
    left_out = (1 - EVIDENCE.excess_cost_share) / 2
    total = np.cumsum(added)
    first, last = np.searchsorted(total, total[-1] * np.array([left_out, 1 - left_out])).tolist()
    step = int(np.clip(added.argmax(), first, last)) + 1
    return Failure(fault=fault.kind, signal=cost, step=step, first=first, last=last + 1)


def _violation(pair: RunPair, fault: Fault, index: int, violations: np.ndarray) -> Failure:
    """The failure is the stretch of steps around the worst in which the constraint is violated."""
    worst = len(violations) - 1 if fault.kind == "outside" else int(violations.argmax())
    kept = np.flatnonzero(violations <= 0)
    first = kept[kept < worst].max(initial=-1) + 1
    last = kept[kept > worst].min(initial=len(violations)) - 1
    shift = 0 if pair.model.rows[index].on_input else 1  # a step's constraint is on its next state
    return Failure(
        fault=fault.kind,
        signal=signals.constrained_quantity(pair, index),
        step=worst + shift,
        first=int(first) + shift,
        last=int(last) + shift,
    )
