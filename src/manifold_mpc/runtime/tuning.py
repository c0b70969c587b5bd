"""A controller's tunable constants, and the bounds on its control inputs that follow them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from manifold_mpc.runtime.expressions.tape import Tape

AT_BOUND = 1e-6  # of a tuned bound's magnitude: a control input this near to it is saturated


@dataclass(frozen=True)
class Tuning:
    """The tunable constants, which follow the parameters in x*. Its field names are in files."""

    names: list[str]
    defaults: np.ndarray
    ranges: np.ndarray
    """(2, constants)."""
    bounds: Tape
    """The function from the constants to the tunable bounds on the control inputs."""
    bounded: np.ndarray
    """(tunable bounds, 2): the side of each, which is 0 for a lower one, and its control input."""

    def changed(self, values: np.ndarray, changes: Mapping[str, Any]) -> np.ndarray:
        """Returns the constants' values with some changed, or raises ValueError."""
        values = values.copy()
        for name, value in changes.items():
            if name not in self.names:
                raise ValueError(f"{name} is not tunable. These are: {', '.join(self.names)}.")
            low, high = self.ranges[:, self.names.index(name)].tolist()
            number = value[()] if isinstance(value, np.ndarray) else value
            if isinstance(number, bool) or not isinstance(number, Real):
                raise ValueError(f"{name} must be a number; got {value!r}.")
            if not low <= (number.item() if isinstance(number, np.generic) else number) <= high:
                raise ValueError(f"{name} = {value} is outside its range, [{low!r}, {high!r}].")
            values[self.names.index(name)] = number
        return values

    def pack(self) -> dict[str, np.ndarray]:
        """Returns the arrays to save. The names are saved apart."""
        arrays = {name: getattr(self, name) for name in ("defaults", "ranges", "bounded")}
        arrays |= {f.name: getattr(self.bounds, f.name) for f in fields(Tape)}
        return {f"tuning_{name}": array for name, array in arrays.items()}

    @classmethod
    def unpack(cls, names: list[str], arrays: Mapping[str, np.ndarray]) -> "Tuning":
        """Rebuilds it from what `pack` returned."""
        tuning = cls(
            names=names,
            defaults=arrays["tuning_defaults"],
            ranges=arrays["tuning_ranges"],
            bounds=Tape(*[arrays[f"tuning_{f.name}"] for f in fields(Tape)]),
            bounded=arrays["tuning_bounded"],
        )
        low, high = tuning.ranges.reshape(2, len(names))
        if not ((low <= tuning.defaults) & (tuning.defaults <= high)).all():
            raise ValueError("its tunable constants are outside their ranges")
        return tuning
