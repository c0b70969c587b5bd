"""What an estimator consists of, and its integral action. kalman.py runs its filter."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from manifold_mpc.runtime.expressions.tape import Tape

FIRST_VARIANCE = 1 / 12  # that of a uniform draw from the range
CREDIBLE = 100  # times a sensor's range over the sampling box: a reading beyond is a fault code
INTEGRATOR_BAND = 0.05  # of a set point's range: bounds the integrated error and the integrator
WIDEST_BAND = 0.5  # of the same range: that bound while the model is wrong, if it `widens`
STEADY_SET_POINT = 1e-3  # of the same range: the most that a constant set point changes in a step
_FASTEST_INTEGRATOR = 3.0  # the least time constant, in readings of a slow sensor
_TAPES = ("predict", "sense", "show")


@dataclass(frozen=True)
class Estimator:
    """The model and the tuning of an extended Kalman filter. Its field names are in saved files.

    Its state s holds the plant's states, then any held inputs, delayed readings and biases, and
    then the unknown parameters. Each is centred on its range and divided by that range's width.
    Each tape takes s and `known`, which is the end of x*: the references and parameters, then the
    past control inputs.
    """

    predict: Tape
    """It also takes the control input, and gives s one substep later, then its Jacobian by rows."""
    sense: Tape
    """The measurements, then their Jacobian."""
    show: Tape
    """The estimated variables of x*, the unknown parameters, then each tracking error."""
    substeps: int
    sensors: list[str]
    noise: np.ndarray
    """The variance of each sensor."""
    periods: np.ndarray
    """The period at which each sensor wraps, or zero."""
    credible: np.ndarray
    """(2, sensors): a measurement outside of this is a fault code, and counts as missing."""
    process: np.ndarray
    """The variance that a step adds to each entry of s."""
    unknown: np.ndarray
    """The places of the unknown parameters in `known`."""
    trims: np.ndarray
    """(set points, known): one where a set point, or its preview, is."""
    spans: np.ndarray
    """The range of each set point."""
    blend: np.ndarray
    """(set points, sensors): the weight of each measurement residual in each tracking error."""
    patience: int
    """About half of the steps that the closed loop takes to settle."""
    unsaturated: np.ndarray
    """(2, inputs): a control input between these is not saturated."""
    valid: np.ndarray
    """(2, sensors): the `range` that the user gave. A reading outside of it is rejected."""
    gates: np.ndarray
    """The width of each sensor's innovation gate, in standard deviations. It may be infinite."""
    every: np.ndarray
    """The number of samples from one reading of each sensor to the next."""
    first_wait: np.ndarray
    """The number of samples that may pass before each sensor's first reading."""
    reports_faults: bool
    """Whether the status shows stuck sensors and restarts. Before format 6 it does not."""
    first_covariance: np.ndarray
    """The covariance of s before any reading."""
    widens: np.ndarray
    """For each set point, whether its integrator must also remove the errors of the model."""
    lowest: np.ndarray
    """The lower end of each set point's range."""
    gain_signs: np.ndarray
    """(set points, inputs): the sign with which an input moves a tracking error, or else zero."""

    @property
    def is_linear(self) -> bool:
        return not (len(self.predict.operations) or len(self.sense.operations))

    @cached_property
    def sensor_ranges(self) -> np.ndarray:
        """The range of each sensor over the sampling box, or its period."""
        spread = (self.credible[1] - self.credible[0]) / (2 * CREDIBLE)
        return np.where(self.periods > 0, self.periods, spread)

    @property
    def largest_innovation(self) -> float:
        """In sensor ranges: how far a reading may be from its prediction without a restart."""
        return 2.0 * CREDIBLE if self.is_linear else 1.0

    @property
    def tapes(self) -> list[Tape]:
        return [getattr(self, name) for name in _TAPES]

    @cached_property
    def reading_limits(self) -> np.ndarray:
        """(2, sensors): a reading between these is both credible and valid."""
        low, high = zip(self.credible, self.valid, strict=True)
        return np.array([np.maximum(*low), np.minimum(*high)])

    @cached_property
    def integrator_sensors(self) -> np.ndarray:
        """The slow sensor on whose readings each set point's integrator runs, or -1 if none."""
        matters = np.abs(self.blend) * self.sensor_ranges > 1e-6 * self.spans[:, None]
        every = np.where(matters, self.every, 1)
        return np.where(every.max(axis=1) > 1, every.argmax(axis=1), -1)

    @cached_property
    def integrator_steps(self) -> np.ndarray:
        """The time constant of each set point's integrator, in the samples at which it runs."""
        slowed = np.maximum(
            self.patience / self.every[self.integrator_sensors], _FASTEST_INTEGRATOR
        )
        return np.where(self.integrator_sensors < 0, self.patience, slowed)

    def without_fault_codes(self, y: np.ndarray) -> np.ndarray:
        """Replaces each reading that is outside of `reading_limits` with NaN."""
        low, high = self.reading_limits
        return np.where((y >= low) & (y <= high), y, np.nan)

    def wrapped(self, differences: np.ndarray) -> np.ndarray:
        """Removes whole periods from differences of readings."""
        if not self.periods.any():
            return differences
        turns = np.round(differences / np.where(self.periods, self.periods, np.inf))
        return differences - self.periods * turns

    def integrate(
        self,
        *,
        offsets: np.ndarray,
        waited: np.ndarray,
        errors: np.ndarray,
        residuals: np.ndarray,
        read: np.ndarray,
        known: np.ndarray,
        known_change: np.ndarray,
        model_error: np.ndarray,
        u: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Advances the integral action, and returns the new `offsets` and `waited`.

        A slow integrator shifts each set point, to remove the steady-state error that the network
        or the model leaves. So that it causes no overshoot, it starts only once the tracking error
        has been small for `patience` samples. Against windup, it is bounded, stops while fewer
        inputs are free than there are set points, and is reset by a large error or a new set point.
        An input on a bound is free if all errors that it moves call for leaving that bound. If the
        error depends on a slow sensor, the integrator runs only when that was `read`.

        Where the bound `widens`, it grows by the `model_error` that the readings show, as a share
        of their range. The shifted set point then still stays near its sampled range.
        """
        least = INTEGRATOR_BAND * self.spans
        share = np.minimum(INTEGRATOR_BAND + model_error[:, None], WIDEST_BAND)
        band = np.where(self.widens, share * self.spans, least)
        room_below = known[:, self.trims.argmax(axis=1)] - self.lowest if band.size else band
        lower = -np.clip(least + room_below, least, band)
        upper = np.clip(least + self.spans - room_below, least, band)
        low, high = self.unsaturated
        steady = np.abs(known_change) @ self.trims.T <= STEADY_SET_POINT * self.spans
        near = (np.abs(errors) < band) & steady
        waited = np.where(near, np.minimum(waited + 1, self.patience), 0)
        errors = errors + residuals @ self.blend.T
        calls = -errors[:, :, None] * self.gain_signs
        up, down = (calls > 0).any(axis=1), (calls < 0).any(axis=1)
        free = (((u > low) | (up & ~down)) & ((u < high) | (down & ~up))).sum(axis=1, keepdims=True)
        running = (waited >= self.patience) & (free >= min(len(self.spans), len(low)))
        running &= (self.integrator_sensors < 0) | read[:, self.integrator_sensors]
        step = np.clip(errors, -band, band) / self.integrator_steps
        offsets = np.clip(offsets - np.where(running, step, 0), lower, upper)
        return np.where(near, offsets, 0), waited

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Splits the estimator into plain values and arrays, for saving."""
        values = {f.name: getattr(self, f.name) for f in fields(self)}
        for name in _TAPES:
            values |= {f"{name}_{key}": each for key, each in vars(values.pop(name)).items()}
        arrays = {f"estimator_{k}": v for k, v in values.items() if isinstance(v, np.ndarray)}
        return {k: v for k, v in values.items() if not isinstance(v, np.ndarray)}, arrays

    @classmethod
    def unpack(cls, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Estimator":
        """Rebuilds an estimator from what `pack` returned."""
        values: dict[str, Any] = {k.removeprefix("estimator_"): v for k, v in arrays.items()} | meta
        for name in _TAPES:
            values[name] = Tape(*[values[f"{name}_{f.name}"] for f in fields(Tape)])
        if "reports_faults" not in values:  # before format 6
            count = len(values["sensors"])
            values |= {
                "valid": np.outer([-np.inf, np.inf], np.ones(count)),
                "gates": np.full(count, np.inf),
                "every": np.ones(count, int),
                "first_wait": np.zeros(count, int),
                "reports_faults": False,
            }
        values = {
            "first_covariance": FIRST_VARIANCE * np.eye(len(values["process"])),
            "widens": np.zeros(len(values["spans"]), bool),
            "lowest": np.zeros(len(values["spans"])),
            "gain_signs": np.zeros((len(values["spans"]), values["unsaturated"].shape[1]), int),
        } | values
        return cls(**{f.name: values[f.name] for f in fields(cls)})
