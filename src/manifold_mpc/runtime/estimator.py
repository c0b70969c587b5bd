"""What an estimator consists of, and its integral action. kalman.py runs its filter."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from manifold_mpc.runtime.tape import Tape

CREDIBLE = 100  # times a sensor's range over the sampling box: a reading beyond is a fault code
INTEGRATOR_BAND = 0.05  # of a set point's range: bounds the integrated error and the integrator
STEADY_SET_POINT = 1e-3  # of the same range: the most that a constant set point changes in a step
_TAPES = ("predict", "sense", "show")


@dataclass(frozen=True)
class Estimator:
    """Its state s is the plant's, then the unknown parameters, as offsets in their ranges.

    Each tape takes s and the `known` end of x*: the references, then the past moves.
    """

    predict: Tape
    """It takes the move too, and gives s one substep later, then its Jacobian by rows."""
    sense: Tape
    """The measurements, then their Jacobian."""
    show: Tape
    """The own variables of x*, the unknown parameters, then the error of each set point."""
    substeps: int
    sensors: list[str]
    noise: np.ndarray
    """The variance of each sensor."""
    periods: np.ndarray
    """Of each sensor; zero if it has none."""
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
    """(set points, sensors): what the part of a measurement that s leaves out adds to an error."""
    patience: int
    """About half of the steps that the closed loop takes to settle."""
    unsaturated: np.ndarray
    """(2, inputs): a move between these is on no bound."""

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

    def believed(self, y: np.ndarray) -> np.ndarray:
        return np.where((y >= self.credible[0]) & (y <= self.credible[1]), y, np.nan)

    def trimmed(
        self,
        trim: np.ndarray,
        waited: np.ndarray,
        errors: np.ndarray,
        unexplained: np.ndarray,
        moved: np.ndarray,
        move: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A slow integrator on each set point takes out what the network or the model leaves.

        It waits until the plant has been near for a while, so that it causes no overshoot. So that
        it does not wind up, it is bounded, halts while fewer inputs are free than there are set
        points, and starts afresh at a large error or a new set point.
        """
        band, (low, high) = INTEGRATOR_BAND * self.spans, self.unsaturated
        near = (np.abs(errors) < band) & (
            np.abs(moved) @ self.trims.T <= STEADY_SET_POINT * self.spans
        )
        waited = np.where(near, np.minimum(waited + 1, self.patience), 0)
        free = ((move > low) & (move < high)).sum(axis=1, keepdims=True)
        running = (waited >= self.patience) & (free >= min(len(band), len(low)))
        step = np.clip(errors + unexplained @ self.blend.T, -band, band) / self.patience
        return np.where(near, np.clip(trim - np.where(running, step, 0), -band, band), 0), waited

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        values = {f.name: getattr(self, f.name) for f in fields(self)}
        for name in _TAPES:
            values |= {f"{name}_{key}": each for key, each in vars(values.pop(name)).items()}
        arrays = {f"estimator_{k}": v for k, v in values.items() if isinstance(v, np.ndarray)}
        return {k: v for k, v in values.items() if not isinstance(v, np.ndarray)}, arrays

    @classmethod
    def unpack(cls, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Estimator":
        values: dict[str, Any] = {k.removeprefix("estimator_"): v for k, v in arrays.items()} | meta
        for name in _TAPES:
            values[name] = Tape(*[values[f"{name}_{f.name}"] for f in fields(Tape)])
        return cls(**{f.name: values[f.name] for f in fields(cls)})
