"""Finding where each constraint peaks in a batch of runs, at the samples and between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from manifold_mpc.model.between_samples import (
    DENSE,
    along,
    continuous_parts,
    dense_path,
    in_each_part,
)
from manifold_mpc.seeds import thin
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.symbolic.batch import batch
from manifold_mpc.validation.limits.tuning import LIMITS


@dataclass(frozen=True)
class Runs:
    """A batch of a controller's runs on one plant."""

    evaluator: CostEvaluator
    """That of the plant, whose last parameters may be the uncertain constants."""
    points: np.ndarray
    """Where the runs begin, as points of that plant."""
    p: np.ndarray
    """(runs, steps, n_p)."""
    trajectory: Trajectory
    excluded: np.ndarray
    """(runs, constraints): the verdict excuses that violation, since the MPC has it too."""
    uncertain: tuple[str, ...] = ()
    on_true_plant: bool = False
    with_estimator: bool = False

    @cached_property
    def steps(self) -> tuple[np.ndarray, ...]:
        """The arrays x, u, p and next x, with one row for each step of each run."""
        x, u = self.trajectory.x, self.trajectory.u
        count = u.shape[0] * u.shape[1]
        return tuple(v.reshape(count, v.shape[2]) for v in (x[:, :-1], u, self.p, x[:, 1:]))


class Peak(NamedTuple):
    """The largest value of one constraint function."""

    excess: float
    runs: Runs
    run: int
    step: int
    share: float
    """How much of the step's sampling interval has passed."""
    x: np.ndarray
    """The state at that time."""


def peaks_at_samples(runs: Runs) -> dict[int, Peak]:
    """Returns the peak of each constraint that has a run which counts, by the index of its row."""
    model, (x, _, _, x_next) = runs.evaluator.model, runs.steps
    symbols = [model.x, model.u, model.p, ca.SX.sym("next", model.n_x)]
    excess = batch(symbols, model.excess_at_samples(*symbols))(*runs.steps)
    excess = _counted(runs, np.where([row.equality for row in model.rows], abs(excess), excess))
    steps, peaks = runs.p.shape[1], {}
    excess[np.ix_(np.arange(len(x)) % steps < steps - 1, runs.evaluator.at_end)] = -np.inf
    for i, k in enumerate(excess.argmax(axis=0).tolist()):
        if excess[k, i] > -np.inf:
            share, state = (0.0, x[k]) if model.rows[i].on_input else (1.0, x_next[k])
            run, step = divmod(k, steps)
            peaks[i] = Peak(excess[k, i], runs, run, step, share=share, x=state)
    return peaks


def peaks_between_samples(runs: Runs) -> dict[int, Peak]:
    """Returns the peaks over the intervals that look worst, by an adaptive integrator."""
    model = runs.evaluator.model
    own = model.x[: model.n_own]
    indices = [
        i
        for i, row in enumerate(model.rows)
        if not (row.equality or runs.evaluator.at_end[i]) and ca.depends_on(row.excess, own)
    ]
    if not (model.problem.is_continuous and indices):
        return {}
    chosen = _suspect_steps(runs, indices)
    if not chosen.size:
        return {}
    x, u, p, _ = (each[chosen] for each in runs.steps)
    path, steps, peaks = dense_path(model, x, u, p), runs.p.shape[1], {}
    values = along(model, [row.excess for row in model.rows], path, u, p)
    values = np.where(np.isnan(values), -np.inf, values)
    for i in indices:
        times = values[:, :, i].argmax(axis=1)
        largest = values[np.arange(len(chosen)), times, i]
        largest[runs.excluded[chosen // steps, i]] = -np.inf
        if not model.rows[i].on_input:  # the start of an interval belongs to the step before
            largest[times == 0] = -np.inf
        if largest[k := largest.argmax()] > -np.inf:
            run, step = divmod(int(chosen[k]), steps)
            share = in_each_part(model, DENSE)[times[k]]
            peaks[i] = Peak(largest[k], runs, run, step, share=share, x=path[k, times[k]])
    return peaks


def _counted(runs: Runs, values: np.ndarray) -> np.ndarray:
    """Sets the values of each step and constraint to minus infinity where they do not count."""
    excluded = np.repeat(runs.excluded, runs.p.shape[1], axis=0)
    reached = np.isfinite(runs.steps[3]).all(axis=1, keepdims=True)
    return np.where(excluded | ~reached | np.isnan(values), -np.inf, values)


def _suspect_steps(runs: Runs, indices: list[int]) -> np.ndarray:
    """Returns the steps in whose intervals these constraints are likeliest to peak."""
    model = runs.evaluator.model
    scores = _counted(runs, _estimated_peaks(runs))[:, indices] / runs.evaluator.sizes[indices]
    valid = np.flatnonzero((scores > -np.inf).any(axis=1))
    budget = LIMITS.large_plant_intervals if model.is_large else LIMITS.intervals
    spread = valid[thin(len(valid), int(LIMITS.random_share * budget))]
    # The constraints take turns, those nearest to their limits first.
    order = np.argsort(-scores[valid], axis=0, kind="stable")[:budget]
    ranked = valid[order[:, np.argsort(-scores.max(axis=0), kind="stable")].ravel()]
    return np.array(list(dict.fromkeys([*spread, *ranked]))[:budget], int)


def _estimated_peaks(runs: Runs) -> np.ndarray:
    """Bounds the cubic that has a constraint's values and slopes at both ends of an interval."""
    model, x_next = runs.evaluator.model, ca.SX.sym("next", runs.evaluator.model.n_x)
    excess = ca.vertcat(*[row.excess for row in model.rows])
    parts, dt = continuous_parts(model), model.problem.dt or 1.0
    first, last = (
        ca.jtimes(excess, model.x, part.dynamics(model.x, model.u, model.p))
        for part in (parts[0], parts[-1])
    )
    end = ca.vertcat(x_next[: model.n_own], model.x[model.n_own :, :])
    near_end = model.function("near_end", excess + ca.fmax(-last, 0) * dt / 3)
    estimate = ca.fmax(excess + first * dt / 3, near_end(end, model.u, model.p))
    found = batch([model.x, model.u, model.p, x_next], estimate)(*runs.steps)
    return np.fmax(found, runs.evaluator.excess(*runs.steps))
