"""What every regressor returns, and the scalings they share."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from manifold_mpc.errors import FitError
from manifold_mpc.files import Record, read_arrays, write_arrays
from manifold_mpc.numerics import spread
from manifold_mpc.runtime.layers import Affine, Layer, pack, unpack


@dataclass(frozen=True)
class Fit:
    layers: list[Layer]
    diagnostics: Record = field(default_factory=dict)
    """Plain values. `warnings`, if present, lists sentences for the report."""

    def save(self, path: Path) -> None:
        kinds, arrays = pack(self.layers)
        write_arrays(path, {"layers": kinds, "diagnostics": self.diagnostics}, arrays)

    @classmethod
    def load(cls, path: Path) -> "Fit":
        meta, arrays = read_arrays(path)
        if "failure" in meta:
            raise FitError(meta["failure"])
        return cls(unpack(meta["layers"], arrays), meta["diagnostics"])


def rescaling(offset: np.ndarray, scale: np.ndarray) -> tuple[Affine, Affine]:
    """(value - offset) / scale, and its inverse."""
    return Affine(np.diag(1 / scale), -offset / scale), Affine(np.diag(scale), offset)


def standardizing(values: np.ndarray) -> tuple[Affine, Affine]:
    return rescaling(values.mean(axis=0), spread(values))
