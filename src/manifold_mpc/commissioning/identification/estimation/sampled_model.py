"""The equations over one sample of a log, with the logged signals at their lags."""

import math
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from manifold_mpc.commissioning.identification.estimation.equations import Equations, Signal
from manifold_mpc.commissioning.identification.estimation.samples import Samples
from manifold_mpc.config.variables import MAX_DELAY
from manifold_mpc.model.dynamics import Part
from manifold_mpc.model.substeps import rk4, stiff_substep
from manifold_mpc.symbolic.batch import Batch, batch


class Scheme(NamedTuple):
    """A way to integrate over a sample: by Runge-Kutta steps, or by linearly implicit ones."""

    substeps: int = 1
    stiff: bool = False


_SCHEMES = [Scheme(n) for n in (1, 2, 4, 8, 16)] + [Scheme(n, stiff=True) for n in (4, 8, 16)]


class SampledModel:
    """A discrete-time model for the filter. Its arguments are `x`, `lagged` and `setting`.

    `x` holds the plant's states, the estimated parameters, and the level that each delayed signal
    had before the log began. `lagged` holds what `Samples.shifted` returns, and `setting` the
    constants and the ratio of the sample times.
    """

    def __init__(self, equations: Equations, samples: Samples) -> None:
        self.equations, self.samples, system = equations, samples, equations.system
        self.states = [*system.states, *system.estimate]
        self.n_own, self._ratio = len(system.states), ca.SX.sym("ratio")
        self.setting = ca.vertcat(equations.constants, self._ratio)
        self._columns: list[int] = []
        self._lags: list[ca.SX] = []
        self._entries: list[ca.SX] = []
        self.earlier_levels: dict[int, ca.SX] = {}
        """For each delayed column, the state that is its level before the log began."""
        self._acting = equations.signals_in(equations.right_side)
        self._values = [self._during_sample(each) for each in self._acting]
        sensors = equations.column_of(samples.sensors)
        seen = equations.signals_in(sensors)
        self.outputs = _substituted(sensors, seen, [self._at_reading(each) for each in seen])
        self.x = ca.vertcat(equations.column_of(self.states), *self.earlier_levels.values())
        self.lagged = ca.vertcat(ca.SX(0, 1), *self._entries)
        self.arguments = [self.x, self.lagged, self.setting]
        self.output = batch(self.arguments, self.outputs)
        self._lags_at = batch([self.setting], *self._lags)
        self.fitted_delays = ca.vertcat(
            ca.SX(0, 1), *[each.delay for each in self._acting if not each.delay.is_constant()]
        )
        self._fitted_delays_at = batch([equations.constants], self.fitted_delays)
        self._steps: dict[Scheme, Batch] = {}

    def settings(self, constants: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Returns `setting` for some rows of the samples, given one set of constants or many."""
        constants = np.broadcast_to(constants, (len(rows), constants.shape[-1]))
        return np.column_stack([constants, self.samples.ratio[rows]])

    def signals(self, rows: np.ndarray, settings: np.ndarray) -> np.ndarray:
        """Returns `lagged` at some rows of the samples. Their last axis goes with `settings`."""
        lags = np.nan_to_num(self._lags_at(settings)).clip(-1e9, 1e9).astype(int)
        return self.samples.shifted(rows, np.array(self._columns, int), lags)

    def allows(self, constants: np.ndarray) -> np.ndarray:
        """Whether each set of constants gives dead times that a config may have."""
        delays = self._fitted_delays_at(constants)
        return np.asarray(((delays > -1e-3) & (delays <= MAX_DELAY)).all(axis=1))

    def step(self, scheme: Scheme) -> Batch:
        """Returns the function from the arguments to the next state."""
        if scheme not in self._steps:
            self._steps[scheme] = batch(self.arguments, self._next_state(scheme))
        return self._steps[scheme]

    def accurate_scheme(
        self, x: np.ndarray, rows: np.ndarray, constants: np.ndarray, tolerance: float
    ) -> Scheme:
        """Returns the first scheme whose error at these states is within the tolerance.

        The error is the difference from twice as many substeps, relative to the states' typical
        change in a sample. If no scheme is within the tolerance, the best is returned.
        """
        if not self.equations.system.is_continuous:
            return Scheme()
        settings = self.settings(constants, rows)
        arguments, errors = (x, self.signals(rows, settings), settings), {}
        for scheme in _SCHEMES:
            finer = self.step(scheme._replace(substeps=2 * scheme.substeps))(*arguments)
            defined = np.isfinite(finer).all(axis=1)
            difference = (self.step(scheme)(*arguments) - finer)[defined]
            scale = np.linalg.norm((finer - x)[defined], axis=0) + 1e-9 * np.linalg.norm(x, axis=0)
            error = np.max(np.linalg.norm(difference, axis=0) / (scale + 1e-300))
            errors[scheme] = error if np.isfinite(error) and defined.mean() > 0.5 else math.inf
            if errors[scheme] <= tolerance:
                break
        return min(errors, key=errors.__getitem__)

    def _tap(self, signal: Signal, lag: ca.SX) -> ca.SX:
        """Returns a signal's value `lag` samples of the log ago, and adds it to `lagged`."""
        column, entry = self.samples.columns.index(signal.column), ca.SX.sym("lagged", 3)
        self._columns.append(column)
        self._lags.append(lag)
        self._entries.append(entry)
        value, _, is_before = ca.vertsplit(entry)
        if lag.is_zero():
            return value
        level = self.earlier_levels.setdefault(column, ca.SX.sym("level"))
        return value + is_before * level

    def _during_sample(self, signal: Signal) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Returns a signal's first value in a sample, its last, and the share of the first."""
        delay = signal.delay * self._ratio
        newer = self._tap(signal, ca.floor(delay))
        if signal.delay.is_constant() and not (float(signal.delay) * self.samples.ratio % 1).any():
            return newer, newer, ca.SX(0)
        return self._tap(signal, ca.floor(delay) + 1), newer, delay - ca.floor(delay)

    def _at_reading(self, signal: Signal) -> ca.SX:
        """A sensor sees the control input that acted at the end of the last sample."""
        is_input = signal.symbol.name() in self.equations.system.inputs
        return self._tap(signal, ca.floor(signal.delay * self._ratio) + (1 if is_input else 0))

    def _next_state(self, scheme: Scheme) -> ca.SX:
        own, others = self.x[: self.n_own], self.x[self.n_own :, :]
        if not self.equations.system.is_continuous:
            values = [newer for _, newer, _ in self._values]
            return ca.vertcat(_substituted(self.equations.right_side, self._acting, values), others)
        start, length = ca.SX.sym("start", self.n_own), ca.SX.sym("length")
        substep = ca.substitute(self._substep(length, stiff=scheme.stiff), own, start)
        changes = _sorted([share for *_, share in self._values if not share.is_zero()])
        for begin, end in pairwise([ca.SX(0), *changes, ca.SX(1)]):
            values = [
                newer if share.is_zero() else ca.if_else(begin < share, older, newer)
                for older, newer, share in self._values
            ]
            during = _substituted(substep, self._acting, values)
            during = ca.substitute(during, length, (end - begin) / self._ratio / scheme.substeps)
            for _ in range(scheme.substeps):
                own = ca.substitute(during, start, own)
        return ca.vertcat(own, others)

    def _substep(self, length: ca.SX, *, stiff: bool) -> ca.SX:
        """Returns the plant's states after `length` samples of the model, with all else held."""
        model = self.equations.model
        held = ca.SX.zeros(model.n_x - model.n_own)
        part = Part(0.0, length, model.function("rate", self.equations.right_side, held))
        if stiff:
            end = stiff_substep(model, part)(model.x, model.u, model.p, model.duration(part))
        else:
            end = rk4(model, part, model.x)
        return end[: self.n_own]


def _substituted(expression: ca.SX, signals: list[Signal], values: list[ca.SX]) -> ca.SX:
    return ca.substitute([expression], [each.symbol for each in signals], values)[0]


def _sorted(values: list[ca.SX]) -> list[ca.SX]:
    """Sorts symbolic numbers, by insertion."""
    result: list[ca.SX] = []
    for value in values:
        for i, other in enumerate(result):
            is_less = value < other
            result[i], value = ca.if_else(is_less, value, other), ca.if_else(is_less, other, value)
        result.append(value)
    return result
