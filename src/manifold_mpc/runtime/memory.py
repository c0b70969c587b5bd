"""From measurements to x*, step by step, for a batch of runs that started together."""

from copy import copy

import numpy as np

from manifold_mpc.runtime.estimator import FIRST_PASSES, FIRST_VARIANCE, Estimator
from manifold_mpc.runtime.history import Window, advance
from manifold_mpc.runtime.interface import Interface

_ROWS = ("past", "known", "held", "own", "s", "p", "trim", "waited")


def passed(interface: Interface, estimator: Estimator | None) -> list[int]:
    """The places, after the own variables of x*, of the references that the caller gives."""
    unknown = estimator.unknown.tolist() if estimator else []
    return [place for place in range(interface.signals) if place not in unknown]


class Memory:
    """Each step is one `see`, then one `apply`."""

    def __init__(self, interface: Interface, estimator: Estimator | None, count: int) -> None:
        self._interface, self._estimator, self.started = interface, estimator, False
        self._passed = passed(interface, estimator)
        self._inputs, self._lags = np.array(interface.past_moves, int).reshape(-1, 2).T
        self.past = np.tile(interface.idle, (count, interface.depth, 1))
        """The moves that were applied, newest first."""
        self.known = self.held = self.own = np.empty((count, 0))
        n, set_points = (len(estimator.process), len(estimator.spans)) if estimator else (0, 0)
        self.s, self.p = np.zeros((count, n)), np.tile(FIRST_VARIANCE * np.eye(n), (count, 1, 1))
        self.trim, self.waited = np.zeros((2, count, set_points))

    def take(self, rows: np.ndarray) -> "Memory":
        part = copy(self)
        vars(part).update({name: getattr(self, name)[rows] for name in _ROWS})
        return part

    def see(self, y: np.ndarray, references: np.ndarray, trimming: bool = True) -> np.ndarray:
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

    def apply(self, moves: np.ndarray) -> None:
        self.past = np.concatenate([moves[:, None], self.past[:, :-1]], axis=1)

    def _estimate(
        self, estimator: Estimator, y: np.ndarray, known: np.ndarray, trimming: bool
    ) -> np.ndarray:
        """Fills in the unknown parameters, and returns the own variables of x*."""
        s, p, before = self.s, self.p, self.known if self.started else known
        with np.errstate(all="ignore"):
            if self.started:
                s, p = estimator.predicted(s, p, before, self.past[:, 0])
            passes = 1 if self.started else FIRST_PASSES
            self.s, self.p, unexplained = estimator.corrected(s, p, known, y, passes)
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
