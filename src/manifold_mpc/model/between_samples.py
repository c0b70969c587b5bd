"""The path of a continuous-time plant within one sampling interval, while the input is held.

A constraint along that path is taken as a piecewise cubic in time. There are as many pieces as it
takes to agree with an adaptive integrator.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, compress, islice, product

import casadi as ca
import numpy as np

from manifold_mpc.errors import ConfigError
from manifold_mpc.model import substeps
from manifold_mpc.model.dynamics import Dynamics, Part, rowwise
from manifold_mpc.model.formulation import Formulation
from manifold_mpc.model.plant import rowwise_or_nan
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.seeds import thin
from manifold_mpc.symbolic import cubics
from manifold_mpc.symbolic.batch import batch

# Shares of a part of the interval. They crowd its start, where a new input excites the fast modes.
DENSE = np.union1d(np.linspace(0, 1, 129), np.geomspace(1e-5, 0.05, 48))
_PROBES = 96
_PIECES = (1, 2, 3, 4, 6, 8, 12, 16)
_MANY_PIECES = (24, 32, 48, 64)
_AIM = 0.1  # of `integrator.tolerance`, since an error here is a violation that goes unseen
_FURTHER_TRIES = 2  # for that aim, once the tolerance is met


def continuous_parts(model: Dynamics) -> list[Part]:
    """Returns the parts of the interval, each with its dx/dt, also for a `linear` model.

    The shift-register states stay constant within an interval.
    """
    problem = model.problem
    if not problem.linear:
        return model.parts
    matrices = problem.linear.model_copy(update={"continuous": False})
    parts = []
    for part in Dynamics(problem.model_copy(update={"linear": matrices})).parts:
        own = part.dynamics(model.x, model.u, model.p)[: model.n_own]
        rate = model.function("rate", own, ca.SX.zeros(model.n_x - model.n_own))
        parts.append(part._replace(dynamics=rate))
    return parts


def in_each_part(model: Dynamics, shares: np.ndarray) -> np.ndarray:
    """Turns shares from 0 to 1 of every part into shares of the whole interval."""
    within = [part.start + (part.end - part.start) * shares[1:] for part in model.parts]
    return np.concatenate([[0.0], *within])


def dense_path(model: Dynamics, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Returns the states at `DENSE` of each part by CVODES, as (rows, times, n_x), or else NaN."""
    scale = np.ptp(model.box[:, : model.n_x], axis=0)
    scaled = ca.SX.sym("scaled", model.n_x)
    options = {"abstol": 1e-9, "reltol": 1e-9, "max_num_steps": 20_000}
    options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
    start, held = ca.MX.sym("x", model.n_x), ca.MX.sym("held", model.n_u + model.n_p)
    columns = start
    for part in continuous_parts(model):
        rate = part.dynamics(scaled * scale, model.u, model.p) / scale
        system = {"x": scaled, "p": ca.vertcat(model.u, model.p), "ode": rate}
        times = DENSE[1:] * model.duration(part)
        integrator = ca.integrator("dense", "cvodes", system, 0, times, options)
        columns = ca.horzcat(columns, integrator(x0=columns[:, -1], p=held)["xf"])
    path = ca.Function("path", [start, held], [ca.vec(columns)])
    states = rowwise_or_nan(path, x / scale, np.hstack([u, p]))
    return states.reshape(len(x), columns.size2(), model.n_x) * scale


def along(
    model: Dynamics, values: list[ca.SX], states: np.ndarray, u: np.ndarray, p: np.ndarray
) -> np.ndarray:
    """Evaluates expressions along paths of states, with the result (rows, times, expressions)."""
    count, times, n_x = states.shape
    held = [np.repeat(each, times, axis=0) for each in (u, p)]
    found = batch([model.x, model.u, model.p], *values)(states.reshape(-1, n_x), *held)
    return found.reshape(count, times, len(values))


@dataclass(frozen=True)
class IntervalPath:
    """The states at the ends and the thirds of each piece of the interval."""

    edges: np.ndarray
    """Of the pieces, as shares of the interval."""
    states: ca.Function
    """(x, u, p) -> one column for each of those times."""


class PathAccuracy:
    """Compares piecewise cubic paths with the adaptive integrator, from some points."""

    def __init__(self, model: Formulation, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> None:
        between, scaling = [row.between_samples for row in model.rows], Scaling(model)
        self._model, self._excess = model, [row.excess for row in compress(model.rows, between)]
        x, u, p = (each[thin(len(x), _PROBES)] for each in (x, u, p))
        truth = dense_path(model, x, u, p)
        peaks = along(model, self._excess, truth, u, p).max(axis=1)
        known = np.isfinite(truth).all(axis=(1, 2)) & np.isfinite(peaks).all(axis=1)
        self.points = x[known], u[known], p[known]
        self._truth, self._peaks = truth[known], peaks[known]
        self._ranges, self._spreads = 2 * scaling.x_scale, 2 * scaling.rows[between]

    @np.errstate(all="ignore")
    def errors(self, edges: np.ndarray, states: np.ndarray) -> tuple[float, float]:
        """Returns the largest error of a state on the way, and that of a constraint's peak.

        `states` is (points, times, n_x), as in `IntervalPath`. The errors are shares of ranges.
        """
        model, (_, u, p) = self._model, self.points
        if not (len(states) and np.isfinite(states).all()):
            return np.inf, np.inf
        to_dense = cubics.interpolation(edges, in_each_part(model, DENSE))
        relevant = model.feeding(ca.vertcat(*self._excess))
        of_states = (abs(to_dense @ states - self._truth) / self._ranges)[..., relevant]
        peaks = (to_dense @ along(model, self._excess, states, u, p)).max(axis=1)
        of_peaks = np.nan_to_num(abs(peaks - self._peaks) / self._spreads, nan=np.inf)
        return float(of_states.max(initial=0)), float(of_peaks.max())


def accurate_path(model: Formulation) -> IntervalPath:
    """Returns the cheapest path that is accurate for the constraints that apply between samples."""
    accuracy = PathAccuracy(model, *Scaling(model).at_initial_states(model))

    def error(path: IntervalPath) -> float:
        columns = path.states(model.x, model.u, model.p)
        states = rowwise(model.function("states", ca.vec(columns)), *accuracy.points)
        return max(accuracy.errors(path.edges, states.reshape(-1, *columns.shape[::-1])))

    tolerance = model.problem.integrator.tolerance
    candidates = ((path, error(path)) for path in _paths(model))
    first = next(((path, found) for path, found in candidates if found <= tolerance), None)
    if first is None:
        raise ConfigError(
            (*next(row.key for row in model.rows if row.between_samples), "between_samples"),
            "the constraints cannot be followed between the samples to within "
            f"`integrator.tolerance`, which is {tolerance:g}. Shorten `dt`, smooth any jump in "
            "the model or the constraints, narrow the `sample` ranges, or raise the tolerance.",
        )
    close_by = chain([first], islice(candidates, _FURTHER_TRIES))
    return next((path for path, found in close_by if found <= _AIM * tolerance), first[0])


def _paths(model: Dynamics) -> Iterator[IntervalPath]:
    """Yields paths in the order of their cost. Pieces that grow in length suit a stiff plant."""
    parts, arguments = continuous_parts(model), [model.x, model.u, model.p]
    matrices = [substeps.constant_jacobian(model, part.dynamics(*arguments)) for part in parts]
    for counts, growing in product((_PIECES, _MANY_PIECES), (False, True)):
        for count in counts:
            edges = np.linspace(0, 1, count + 1) ** (4 if growing else 1)
            states = [model.x]
            for part, a in zip(parts, matrices, strict=True):
                start, times = states[-1], cubics.subdivided(edges, 3) * model.duration(part)
                if a is not None:
                    rate = part.dynamics(start, model.u, model.p)
                    states += [substeps.exact_step(start, rate, a, h) for h in times[1:]]
                elif growing:
                    states += _stiff_steps(model, part, start, np.diff(times))
                else:
                    states += _runge_kutta_steps(model, part, start, count)
            function = ca.Function("path", arguments, [ca.horzcat(*states)], {"cse": True})
            yield IntervalPath(in_each_part(model, edges), function)


def _runge_kutta_steps(model: Dynamics, part: Part, x: ca.SX, count: int) -> list[ca.SX]:
    """Takes one step for each piece, and finds its thirds by Hermite interpolation."""
    piece = part._replace(start=0.0, end=(part.end - part.start) / count)
    states, h = [x], model.duration(piece)
    for _ in range(count):
        start, end = states[-1], substeps.rk4(model, piece, states[-1])
        first, last = (h * part.dynamics(z, model.u, model.p) for z in (start, end))
        states += [
            start + (7 * (end - start) + 4 * first - 2 * last) / 27,
            start + (20 * (end - start) + 2 * first - 4 * last) / 27,
            end,
        ]
    return states[1:]


def _stiff_steps(model: Dynamics, part: Part, x: ca.SX, lengths: np.ndarray) -> list[ca.SX]:
    step, states = substeps.stiff_substep(model, part), [x]
    for h in lengths:
        states.append(step(states[-1], model.u, model.p, h))
    return states[1:]
