"""Discretizing an ODE over one sample, and measuring the error of doing so."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from manifold_mpc.model.between_samples import PathAccuracy
from manifold_mpc.model.model import Model
from manifold_mpc.model.plant import Plant, rowwise_or_nan
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.model.substeps import rk4
from manifold_mpc.symbolic.batch import batch

DEGREE = 3  # Radau IIA of order 5. It is L-stable, so it damps modes far faster than its step.


@dataclass(frozen=True)
class Scheme:
    """A discretization. `method` is `rk4`, `collocation`, or `exact` in discrete time."""

    method: str = "exact"
    substeps: int = 1

    @property
    def inner_points(self) -> int:
        """The number of collocation points in one sample, whose states are unknowns too."""
        return DEGREE * self.substeps if self.method == "collocation" else 0

    def __str__(self) -> str:
        return f"{self.method} with {self.substeps} substep(s)"


def transition(model: Model, scaling: Scaling, scheme: Scheme) -> ca.Function:
    """Returns the function (x, u, p, inner points) -> (next state, collocation residuals)."""
    x, inner = model.x, ca.SX.sym("inner", model.n_x, scheme.inner_points)
    residuals = [ca.SX(0, 1)]
    if scheme.method == "exact":
        x = model.dynamics(x, model.u, model.p)
    for substep, part in enumerate(model.substeps(scheme.substeps) if model.problem.ode else ()):
        if scheme.method == "rk4":
            x = rk4(model, part, x)
        else:
            slope_weights, _, _ = ca.collocation_coeff(ca.collocation_points(DEGREE, "radau"))
            points = [
                scaling.x_centre + scaling.x_scale * inner[:, DEGREE * substep + j]
                for j in range(DEGREE)
            ]
            slopes = ca.horzcat(x, *points) @ slope_weights
            for j, z in enumerate(points):
                change = model.duration(part) * part.dynamics(z, model.u, model.p)
                residuals.append((slopes[:, j] - change) / scaling.x_scale)
            x = points[-1]
    end = model.hand_over(x, model.u, model.p)
    arguments = [model.x, model.u, model.p, ca.vec(inner)]
    return ca.Function("transition", arguments, [end, ca.vertcat(*residuals)])


def stepper(model: Model, scaling: Scaling, scheme: Scheme) -> ca.Function:
    """Returns the function from (x, u, p) to the next state as the MPC predicts it."""
    if not scheme.inner_points:
        step = transition(model, scaling, scheme)
        return model.function("step", step(model.x, model.u, model.p, ca.SX(0, 1))[0])
    return _solved(model, scaling, scheme).slice("step", [0, 1, 2], [1])


def collocation_path(
    model: Model, scaling: Scaling, x: ca.SX, inner: ca.SX
) -> tuple[np.ndarray, ca.SX]:
    """Returns the collocation polynomials as the edges and the states of an `IntervalPath`."""
    points = ca.horzsplit(ca.reshape(inner, model.n_x, -1))
    states = [x, *[scaling.x_centre + scaling.x_scale * z for z in points]]
    nodes = np.vander([0, *ca.collocation_points(DEGREE, "radau")])
    weights = ca.DM(np.vander([1 / 3, 2 / 3], DEGREE + 1) @ np.linalg.inv(nodes)).T
    for k in range(0, len(points), DEGREE):
        states[k + 1 : k + 3] = ca.horzsplit(ca.horzcat(*states[k : k + 4]) @ weights)
    edges = [0.0, *[part.end for part in model.substeps(len(points) // DEGREE)]]
    return np.array(edges), ca.horzcat(*states)


def _solved(model: Model, scaling: Scaling, scheme: Scheme) -> ca.Function:
    """Returns (x, u, p) -> (inner points, next state), by Newton's method."""
    step = transition(model, scaling, scheme)
    inner = ca.SX.sym("inner", step.numel_in(3))
    end, residual = step(model.x, model.u, model.p, inner)
    implicit = ca.Function("implicit", [inner, model.x, model.u, model.p], [residual, end])
    newton = ca.rootfinder("newton", "newton", implicit, {"abstol": 1e-9, "max_iter": 100})
    x, u, p = (ca.MX.sym("v", n) for n in (model.n_x, model.n_u, model.n_p))
    guess = ca.repmat((x - scaling.x_centre) / scaling.x_scale, scheme.inner_points)
    return ca.Function("solved", [x, u, p], newton(guess, x, u, p))


LADDER = [Scheme("rk4", n) for n in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)] + [
    Scheme("collocation", n) for n in (1, 2, 3, 4, 6, 8, 12, 16)
]


class Accuracy:
    """Compares schemes with the adaptive integrator over one sample from each of some points."""

    def __init__(self, model: Model, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> None:
        self._model, self._scaling = model, Scaling(model)
        self.tolerance = model.problem.integrator.tolerance
        truth = Plant(model)(x, u, p)
        known = np.isfinite(truth).all(axis=1)
        self._truth, self._points = truth[known], (x[known], u[known], p[known])
        self._extent = np.maximum(2 * self._scaling.x_scale, np.ptp(x, axis=0))

    def error(self, scheme: Scheme) -> float:
        """Returns the largest error of a scheme, as a fraction of the state's range."""
        predicted = rowwise_or_nan(stepper(self._model, self._scaling, scheme), *self._points)
        with np.errstate(all="ignore"):
            error = np.abs(predicted - self._truth) / self._extent
        if not (error.size and np.isfinite(error).all()):
            return np.inf
        return max(float(error.max()), self._error_between_samples(scheme))

    def _error_between_samples(self, scheme: Scheme) -> float:
        """Returns the error of a constraint's peak, if the MPC takes it from this scheme."""
        model, scaling = self._model, self._scaling
        if not (scheme.inner_points and model.has_costly_path):
            return 0.0
        x, u, p = self._between.points
        solved = _solved(model, scaling, scheme).slice("inner", [0, 1, 2], [0])
        inner = ca.SX.sym("inner", solved.numel_out(0))
        edges, columns = collocation_path(model, scaling, model.x, inner)
        states = batch([model.x, inner], ca.vec(columns))(x, rowwise_or_nan(solved, x, u, p))
        return self._between.errors(edges, states.reshape(-1, *columns.shape[::-1]))[1]

    @cached_property
    def _between(self) -> PathAccuracy:
        return PathAccuracy(self._model, *self._points)

    def first_within(self, schemes: list[Scheme]) -> Scheme | None:
        """Returns the first scheme whose error is within the tolerance, if there is one."""
        return next((each for each in schemes if self.error(each) <= self.tolerance), None)

    def advice(self, scheme: Scheme) -> str:
        """Returns a message that gives a scheme's error, and says what to change."""
        fix = "Shorten `dt`, narrow the `sample` ranges, or raise `integrator.tolerance`."
        enough = [each for each in LADDER if each.substeps >= len(self._model.parts)]
        if better := self.first_within(enough):
            fix = f"Set `integrator: {{method: {better.method}, substeps: {better.substeps}}}`."
        return (
            f"The discretization ({scheme}) differs from an adaptive integrator by "
            f"{self.error(scheme):.2g} of a state's range in one sample; the tolerance is "
            f"{self.tolerance:g}. {fix}"
        )
