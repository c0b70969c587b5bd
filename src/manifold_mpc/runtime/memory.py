"""From measurements to x*, step by step, for a batch of runs that started together."""

from copy import copy

import numpy as np

from manifold_mpc.runtime import divergence, kalman
from manifold_mpc.runtime.estimator import Estimator
from manifold_mpc.runtime.history import Window, advance
from manifold_mpc.runtime.interface import Interface, wrapped

# Each has a row for each run.
ARRAYS = ("past", "known", "held", "own", "s", "p", "monitor", "trim", "waited")


def reference_indices(interface: Interface, estimator: Estimator | None) -> list[int]:
    """The places, after the own variables of x*, of the references that the caller gives."""
    unknown = estimator.unknown.tolist() if estimator else []
    return [place for place in range(interface.signals) if place not in unknown]


class Memory:
    """Each step is one `see`, then one `apply`."""

    def __init__(self, interface: Interface, estimator: Estimator | None, count: int) -> None:
        self._interface, self._estimator, self.started = interface, estimator, False
        self._passed = reference_indices(interface, estimator)
        self._inputs, self._lags = np.array(interface.past_inputs, int).reshape(-1, 2).T
        self.past = np.tile(interface.initial_input, (count, interface.depth, 1))
        """The moves that were applied, newest first."""
        held = len(interface.history["measure"]) if interface.history else interface.n_observed
        self.held, self.own = np.zeros((count, held)), np.zeros((count, interface.n_observed))
        self.known = np.zeros((count, interface.signals + len(self._lags)))
        n, set_points = (len(estimator.process), len(estimator.spans)) if estimator else (0, 0)
        self.s, self.p = kalman.prior(count, n)
        self.monitor = divergence.new_monitor(count, n)
        self.trim, self.waited = np.zeros((2, count, set_points))

    def take(self, rows: np.ndarray) -> "Memory":
        part = copy(self)
        vars(part).update({name: getattr(self, name)[rows] for name in ARRAYS})
        return part

    def update(self, y: np.ndarray, references: np.ndarray, trimming: bool = True) -> np.ndarray:
        """x*. A measurement that is not finite is predicted, or else its last value is held."""
        interface, estimator = self._interface, self._estimator
        known = np.zeros((len(y), interface.signals + len(self._lags)))
        known[:, self._passed] = references
        known[:, interface.signals :] = self.past[:, self._lags - 1, self._inputs]
        if estimator:
            y = self._estimate(estimator, estimator.believed(y), known, trimming)
        self.held = np.where(np.isfinite(y), y, self.held) if self.started else y.copy()
        if not (history := interface.history):
            self.own = self.held
        elif self.started:
            self.own = advance(self.own, self.held, self.past[:, 0], history)
        else:
            self.own = Window(history).features(self.held)
        self.known, self.started = known, True
        return np.hstack([self.own, known + self.trim @ estimator.trims if estimator else known])

    def record_input(self, moves: np.ndarray) -> None:
        self.past = np.concatenate([moves[:, None], self.past[:, :-1]], axis=1)

    def _estimate(
        self, estimator: Estimator, y: np.ndarray, known: np.ndarray, trimming: bool
    ) -> np.ndarray:
        """Fills in the unknown parameters, and returns the own variables of x*."""
        before = self.known if self.started else known
        with np.errstate(all="ignore"):
            unexplained = self._filter(estimator, y, known)
            shown = estimator.show(self.s, known)
            ends = shown.shape[1] - len(estimator.spans) - np.array([len(estimator.unknown), 0])
            own, known[:, estimator.unknown], errors = np.split(shown, ends, axis=1)
            trim, self.waited = estimator.trimmed(
                self.trim, self.waited, errors, unexplained, known - before, self.past[:, 0]
            )
        complete = np.isfinite(y).all(axis=1, keepdims=True)
        self.trim, self.waited = (
            np.where(complete, trim, self.trim) * trimming,
            self.waited * trimming,
        )
        return own

    def _filter(self, estimator: Estimator, y: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Updates s and p, and returns the part of each measurement that s does not explain."""
        s, p, move = self.s, self.p, self.past[:, 0]
        if self.started:
            s, p = kalman.predict(estimator, s, p, self.known, move)
        passes = 1 if self.started else kalman.FIRST_PASSES
        new = kalman.correct(estimator, s, p, known, y, passes)
        failed = diverged = divergence.has_failed(estimator, new)
        if self.started and not estimator.is_linear:  # a linear one converges from anywhere
            read = np.isfinite(y).any(axis=1)
            suspect = divergence.is_suspect(
                estimator, self.monitor, new, predicted=s, last_p=self.p, outside=self._outside()
            )
            diverged = failed | divergence.has_stalled(
                self.monitor, suspect=read & suspect, sound=read & ~suspect, nis=new.nis
            )
        if (rows := np.flatnonzero(diverged)).size:
            kalman.restart(estimator, new, rows, known, y)
            divergence.reset(self.monitor, rows, failed, new.nis)
        self.s, self.p = kalman.confine(estimator, new.s, new.p, known, move)
        return new.residuals

    def _outside(self) -> np.ndarray:
        """Whether the estimated variables of x* were outside the sampled region, for each run."""
        count = self.held.shape[1]
        x = wrapped(np.hstack([self.own, self.known]), self._interface.turns)[:, :count]
        low, high = self._interface.region[:, :count]
        return ((x < low) | (x > high)).any(axis=1)
