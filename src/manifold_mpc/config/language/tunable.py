"""Numbers that depend on tunable constants, and the ranges of those constants."""

from collections.abc import Mapping
from itertools import product
from typing import Any, Self

import numpy as np
from pydantic import ValidatorFunctionWrapHandler

from manifold_mpc.config.language import constants
from manifold_mpc.config.language.expressions import parse
from manifold_mpc.errors import ConfigError, Key, UserError, unknown

LOGARITHMIC = 30  # a positive range whose ends differ by this factor is sampled by its logarithm
_MAX_ENUMERATED = 6  # constants, up to which every corner of their ranges is a probe
_INTERIOR_PROBES = 64

Ranges = Mapping[str, tuple[float, float]]


class Tuned(float):
    """A number whose `text` depends on tunable constants. A dump of the config has the text.

    As a bound, its value is the widest over their ranges. As a weight, it is the largest.
    """

    text: str

    def __new__(cls, value: float, text: str = "") -> Self:
        number = super().__new__(cls, value)
        number.text = text
        return number


def keeping_text(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
    """Validates a number in a place where tunable constants may stand."""
    text = as_written(value)
    if isinstance(text, str) and (default := constants.tunable_number(text)) is not None:
        return Tuned(handler(default), text)
    return handler(value)


def as_written(value: Any) -> Any:
    """Returns the text of a `Tuned` number, and any other value as it is."""
    return value.text if isinstance(value, Tuned) else value


def at_shares(ends: tuple[float, float], shares: np.ndarray) -> np.ndarray:
    """Returns the values at these shares of a tunable range. The shares 0 and 1 give its ends."""
    low, high = ends
    if _is_logarithmic(low, high):
        values = low * (high / low) ** shares
    else:
        values = low + (high - low) * shares
    return np.where(shares >= 1, high, np.clip(values, low, high))


def shares_of(ends: tuple[float, float], values: np.ndarray) -> np.ndarray:
    """Undoes `at_shares`."""
    low, high = ends
    if _is_logarithmic(low, high):
        return np.log(np.clip(values, low, high) / low) / np.log(high / low)
    return (values - low) / (high - low)


def _is_logarithmic(low: float, high: float) -> bool:
    return low > 0 and high >= LOGARITHMIC * low


def probes(ranges: Ranges) -> np.ndarray:
    """Returns rows of tunable values: the corners of the ranges, and some points between them."""
    count, rng = len(ranges), np.random.default_rng(0)
    if not count:
        return np.empty((1, 0))
    if count <= _MAX_ENUMERATED:
        corners = np.array(list(product((0, 1), repeat=count)))
    else:
        corners = rng.integers(2, size=(2**_MAX_ENUMERATED, count))
    diagonal = np.outer(np.linspace(0, 1, 9), np.ones(count))
    shares = np.vstack([corners, diagonal, rng.random((_INTERIOR_PROBES, count))])
    return np.column_stack(list(map(at_shares, ranges.values(), shares.T)))


class TunableConstants:
    """The tunable constants of a problem, which is given as its validated fields."""

    def __init__(self, problem: Mapping[str, Any]) -> None:
        self._problem, self._constants = problem, constants.Constants(problem)
        self._ranges: Ranges = problem["tunable"]

    def defaults(self) -> dict[str, float]:
        """Returns each one's value under `define`, or raises ConfigError if that is unfit."""
        found, define = {}, self._problem["define"]
        for name, (low, high) in self._ranges.items():
            key = ("tunable", name)
            if name not in define:
                raise ConfigError(key, unknown("constant under `define`", name, define))
            try:
                found[name] = value = self._constants.default(parse(name))
            except UserError as error:
                raise ConfigError(key, f"this is not a constant: {error}") from None
            if not low <= value <= high:
                raise ConfigError(
                    key,
                    f"the default, {value:g}, is not in this range. Widen the range, or change the "
                    "value under `define`.",
                )
        return found

    def at_extremes(self) -> dict[str, dict[str, Any]]:
        """Returns the states and inputs, with their widest bounds and largest step weights."""
        self.defaults()
        sections: dict[str, dict[str, Any]] = {"states": {}, "inputs": {}}
        for section, entries in sections.items():
            for name, entry in self._problem[section].items():
                changed: dict[str, Any] = {}
                if any(isinstance(side, Tuned) for side in entry.bounds):
                    changed["bounds"] = self._widest((section, name, "bounds"), entry.bounds)
                if isinstance(weight := getattr(entry, "step_weight", None), Tuned):
                    changed["step_weight"] = self._largest((section, name, "step_weight"), weight)
                entries[name] = entry.model_copy(update=changed)
        return sections

    def _widest(self, key: Key, bounds: tuple[float | None, ...]) -> tuple[float | None, ...]:
        values = self._at_probes(key, [side for side in bounds if side is not None])
        if (values[0] > values[-1]).any():
            raise ConfigError(key, "the bounds cross within the `tunable` ranges. Narrow those.")
        return tuple(
            Tuned(extreme, side.text) if isinstance(side, Tuned) else side
            for side, extreme in zip(bounds, (values[0].min(), values[-1].max()), strict=True)
        )

    def _largest(self, key: Key, weight: Tuned) -> Tuned:
        values = self._at_probes(key, [weight])
        if values.min() < 0:
            raise ConfigError(key, "this is negative within the `tunable` ranges. Narrow them.")
        return Tuned(values.max(), weight.text)

    def _at_probes(self, key: Key, numbers: list[float]) -> np.ndarray:
        """Returns (numbers, probes), at the `probes` of the constants that the numbers use."""
        programs = [parse(str(as_written(number))) for number in numbers]
        used = set().union(*map(self._constants.tunables_in, programs))
        own = {name: ends for name, ends in self._ranges.items() if name in used}
        tunings = [dict(zip(own, row, strict=True)) for row in probes(own).tolist()]
        tuned = list(map(self._constants.tuned, tunings))
        values = np.array([[each.default(program) for each in tuned] for program in programs])
        if not np.isfinite(values).all():
            raise ConfigError(key, "this is not finite within the `tunable` ranges. Narrow them.")
        return values
