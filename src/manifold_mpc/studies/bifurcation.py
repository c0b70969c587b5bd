"""Steady states against one input, by pseudo-arclength continuation through the folds."""

import casadi as ca
import numpy as np
from scipy.optimize import brentq, root

from manifold_mpc.config.evaluation import Bifurcation
from manifold_mpc.files import Record
from manifold_mpc.model.model import Model
from manifold_mpc.model.scaling import Scaling

_STEP, _MAX_STEPS = 0.01, 5000  # in half-ranges of the states and the input


class _Curve:
    """The curve of steady states. A point on it is the scaled states, then the scaled input."""

    def __init__(self, model: Model, settings: Bifurcation, linearized: bool) -> None:
        scaling, index = Scaling(model), list(model.problem.inputs).index(settings.input)
        v = ca.SX.sym("v", model.n_x + 1)
        x, u = scaling.x_centre + scaling.x_scale * v[:-1], ca.SX(scaling.u_centre)
        u[index] += scaling.u_scale[index] * v[-1]
        p = model.split(model.box.mean(axis=0))[1]
        self.continuous = bool(model.problem.ode)
        rate = model.dynamics(x, u, p) + (model.hand_over(x, u, p) if self.continuous else 0)
        rate = (rate - x) / scaling.x_scale
        rate = ca.linearize(rate, v, ca.SX.zeros(v.shape)) if linearized else rate
        self._rate = ca.Function("rate", [v], [rate, ca.jacobian(rate, v)])
        self._input_and_output = ca.Function(
            "shown", [v], [u[index], model.observer([settings.output])(x, p)]
        )

    def input_and_output(self, v: np.ndarray) -> list[float]:
        return [float(value) for value in self._input_and_output(v)]

    def tangent(self, v: np.ndarray, along: np.ndarray) -> np.ndarray:
        direction = np.linalg.svd(self._rate(v)[1].full())[2][-1]
        return direction if direction @ along >= 0 else -direction

    def correct(self, guess: np.ndarray, normal: np.ndarray) -> np.ndarray | None:
        """Returns the steady state in the plane through `guess`, or None if none is found."""

        def equations(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rate, jacobian = (part.full() for part in self._rate(v))
            return np.append(rate, normal @ (v - guess)), np.vstack([jacobian, normal])

        found = root(equations, guess, jac=True, tol=1e-12).x
        residual, jacobian = equations(found)
        size = np.abs(jacobian).sum(axis=1) + 1e-300
        return found if (np.abs(residual) / size).max() < 1e-8 else None

    def stable(self, v: np.ndarray) -> bool:
        rates = np.linalg.eigvals(self._rate(v)[1].full()[:, :-1])
        return bool((rates.real < 0).all() if self.continuous else (abs(rates + 1) < 1).all())


def steady_states(model: Model, settings: Bifurcation, linearized: bool = False) -> Record:
    """Follows one connected branch of steady states over the input's range.

    The record has the points as (input, output), their stability and the folds. It has no points if
    no steady state is found.
    """
    curve, axis = _Curve(model, settings, linearized), np.eye(model.n_x + 1)[-1]
    guesses = np.random.default_rng(0).uniform(-1, 1, (50, model.n_x + 1))
    start = next((v for guess in guesses if (v := curve.correct(guess, axis)) is not None), None)
    points: list[np.ndarray] = []
    folds: list[np.ndarray] = []
    if start is not None:
        direction = curve.tangent(start, axis)
        before, after = (_follow(curve, start, sign * direction, folds) for sign in (-1, 1))
        points = [*before[::-1], start, *after]
    return {
        "input": settings.input,
        "output": settings.output,
        "points": [curve.input_and_output(v) for v in points],
        "stable": [curve.stable(v) for v in points],
        "folds": sorted((curve.input_and_output(v) for v in folds), key=lambda fold: fold[1]),
    }


def _follow(
    curve: _Curve, v: np.ndarray, tangent: np.ndarray, folds: list[np.ndarray]
) -> list[np.ndarray]:
    points: list[np.ndarray] = []
    for _ in range(_MAX_STEPS):
        following = curve.correct(v + _STEP * tangent, tangent)
        if following is None or abs(following[-1]) > 1:
            break
        turned = curve.tangent(following, tangent)
        if turned[-1] * tangent[-1] < 0:
            folds.append(_fold(curve, v, tangent))
        points.append(following)
        v, tangent = following, turned
        if len(points) > 10 and np.linalg.norm(v - points[0]) < _STEP:  # a closed curve
            break
    return points


def _fold(curve: _Curve, v: np.ndarray, tangent: np.ndarray) -> np.ndarray:
    def at(length: float) -> np.ndarray:
        found = curve.correct(v + length * tangent, tangent)
        return v + length * tangent if found is None else found

    return at(brentq(lambda length: curve.tangent(at(length), tangent)[-1], 0, _STEP))
