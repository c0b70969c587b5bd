"""From measurements to x*, step by step, for a batch of runs that started together."""

from copy import copy

import numpy as np

from manifold_mpc.runtime.estimation import diagnosis, divergence, kalman
from manifold_mpc.runtime.estimation.estimator import Estimator
from manifold_mpc.runtime.history import Window, advance
from manifold_mpc.runtime.interface import Interface, wrapped

# Each has a row for each run. The names are also keys of a loop's saved state.
ARRAYS = ("past", "known", "held", "own", "s", "p", "monitor", "trim", "waited", "sensor_record")


def reference_indices(interface: Interface, estimator: Estimator | None) -> list[int]:
    """Returns where the given references, and then the tunable constants, are in `known`."""
    unknown = estimator.unknown.tolist() if estimator else []
    return [place for place in range(interface.signals) if place not in unknown]


class Memory:
    """What a controller remembers between samples. Call `update`, then `record_input`, in each."""

    def __init__(self, interface: Interface, estimator: Estimator | None, count: int) -> None:
        self._interface = interface
        self._estimator = estimator
        self._reference_indices = reference_indices(interface, estimator)
        self._inputs, self._lags = np.array(interface.past_inputs, int).reshape(-1, 2).T
        n = len(estimator.process) if estimator else 0
        set_points = len(estimator.spans) if estimator else 0
        self.started = False
        self.past = np.tile(interface.initial_input, (count, interface.depth, 1))
        """The control inputs that were applied, newest first."""
        self.held = np.zeros((count, interface.n_current))
        """The latest finite value of each measured or estimated variable."""
        self.own = np.zeros((count, interface.n_observed))
        """The first part of x*: those variables, with any history."""
        self.known = np.zeros((count, interface.signals + len(self._lags)))
        """The rest of x*: the references and parameters, then the past control inputs."""
        self.s, self.p = kalman.prior(count, estimator)
        """The filter's scaled estimate, and its covariance."""
        self.monitor = divergence.new_monitor(count, n)
        self.sensor_record = diagnosis.new_record(count, estimator)
        self.restarted = np.zeros(count, bool)
        """Whether the filter restarted at this sample."""
        self.trim = np.zeros((count, set_points))
        """The integrator's offset on each set point."""
        self.waited = np.zeros((count, set_points))
        """For how many samples each tracking error has been small."""

    @property
    def sensors(self) -> diagnosis.Sensors:
        """The diagnosis of each sensor. It is empty without an estimator."""
        return diagnosis.view(self.sensor_record)

    def take(self, rows: np.ndarray) -> "Memory":
        """Returns the memory of some of the runs."""
        part = copy(self)
        vars(part).update({name: getattr(self, name)[rows] for name in (*ARRAYS, "restarted")})
        return part

    def update(self, y: np.ndarray, references: np.ndarray, integrating: bool = True) -> np.ndarray:
        """Returns x* for this sample. A missing measurement is predicted, or else held."""
        interface, estimator = self._interface, self._estimator
        known = np.zeros((len(y), interface.signals + len(self._lags)))
        known[:, self._reference_indices] = references
        known[:, interface.signals :] = self.past[:, self._lags - 1, self._inputs]
        if estimator:
            y = self._estimate(estimator, y, known, integrating)
        self.held = np.where(np.isfinite(y), y, self.held) if self.started else y.copy()
        if not (history := interface.history):
            self.own = self.held
        elif self.started:
            self.own = advance(self.own, self.held, self.past[:, 0], history)
        else:
            self.own = Window(history).features(self.held)
        self.known = known
        self.started = True
        return np.hstack([self.own, known + self.trim @ estimator.trims if estimator else known])

    def record_input(self, u: np.ndarray) -> None:
        """Stores the control input that is applied at this sample."""
        self.past = np.concatenate([u[:, None], self.past[:, :-1]], axis=1)

    def _estimate(
        self, estimator: Estimator, y: np.ndarray, known: np.ndarray, integrating: bool
    ) -> np.ndarray:
        """Fills in the unknown parameters of `known`, and returns the estimated variables of x*."""
        before = self.known if self.started else known
        with np.errstate(all="ignore"):
            residuals, read = self._filter(estimator, y, known)
            outputs = estimator.show(self.s, known)
            ends = np.cumsum([self._interface.n_current, len(estimator.unknown)])
            variables, parameters, errors = np.split(outputs, ends, axis=1)
            known[:, estimator.unknown] = parameters
            offsets, waited = estimator.integrate(
                offsets=self.trim,
                waited=self.waited,
                errors=errors,
                residuals=residuals,
                read=read,
                known=known,
                known_change=known - before,
                model_error=diagnosis.model_error(estimator, self.sensors),
                u=self._last_input(),
            )
        if integrating:
            complete = ~self.sensors.missing.any(axis=1, keepdims=True)
            self.trim = np.where(complete, offsets, self.trim)
            self.waited = waited
        else:
            self.trim = np.zeros_like(self.trim)
            self.waited = np.zeros_like(self.waited)
        return variables

    def _last_input(self) -> np.ndarray:
        """Returns the last control inputs. One on a tunable bound counts as on its widest."""
        interface, u = self._interface, self.past[:, 0]
        if not (interface.has_tuned_bounds and self.started):
            return u
        side = interface.at_tuned_bounds(np.hstack([self.own, self.known]), u)
        return np.select([side < 0, side > 0], [interface.low, interface.high], u)

    def _filter(
        self, estimator: Estimator, y: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Updates s, p and the diagnosis.

        Returns the part of each measurement that s does not explain, and whether it was accepted.
        """
        s, p = self.s, self.p
        u = self.past[:, 0]
        if self.started:
            s, p = kalman.predict(estimator, s, p, self.known, u)
        passes = 1 if self.started else kalman.FIRST_PASSES
        sensors = self.sensors
        innovations, variances = kalman.innovations(estimator, s, p, known, y)
        y = diagnosis.screen(estimator, sensors, y=y, innovations=innovations, variances=variances)
        new = kalman.correct(estimator, s, p, known, y, passes)
        corrections = innovations - new.residuals
        diagnosis.detect_stuck(
            estimator, sensors, y=y, corrections=corrections, variances=variances
        )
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
            diagnosis.reset(sensors, rows)
        self.restarted = diverged
        self.s, self.p = kalman.confine(estimator, new.s, new.p, known, u)
        return new.residuals, np.isfinite(y)

    def _outside(self) -> np.ndarray:
        """Returns for each run whether its estimated variables were outside the sampled region."""
        count = self.held.shape[1]
        x = wrapped(np.hstack([self.own, self.known]), self._interface.turns)[:, :count]
        low, high = self._interface.region[:, :count]
        return ((x < low) | (x > high)).any(axis=1)
