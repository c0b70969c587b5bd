"""An embedding of the training policies, and its file."""

from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from manifold_mpc.errors import FitError
from manifold_mpc.files import read_arrays, write_arrays


@dataclass(frozen=True)
class Embedding:
    """The eigenvectors of an embedding at the training rows, and those kept as coordinates."""

    vectors: np.ndarray
    """(rows, candidates)."""
    eigenvalues: np.ndarray
    residuals: np.ndarray
    selected: np.ndarray
    """The columns of `vectors` that are kept as coordinates."""

    @property
    def coordinates(self) -> np.ndarray:
        """Returns phi at the training rows, as (rows, coordinates)."""
        return self.vectors[:, self.selected]

    def save(self, path: Path) -> None:
        """Writes the embedding to an array file."""
        write_arrays(path, {}, asdict(self))

    @classmethod
    def load(cls, path: Path) -> "Embedding":
        """Reads an embedding, and raises `FitError` if the file records a failed fit."""
        meta, arrays = read_arrays(path)
        if "failure" in meta:
            raise FitError(meta["failure"])
        return cls(**arrays)
