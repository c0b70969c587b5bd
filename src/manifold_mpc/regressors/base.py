"""What every regressor returns."""

from dataclasses import dataclass, field
from pathlib import Path

from manifold_mpc.errors import FitError
from manifold_mpc.files import Record, read_arrays, write_arrays
from manifold_mpc.runtime.layers import Layer, pack, unpack


@dataclass(frozen=True)
class Fit:
    """A fitted map, as runtime layers."""

    layers: list[Layer]
    diagnostics: Record = field(default_factory=dict)
    """Plain values. `warnings`, if present, lists sentences for the report."""

    def save(self, path: Path) -> None:
        """Writes the layers and the diagnostics."""
        kinds, arrays = pack(self.layers)
        write_arrays(path, {"layers": kinds, "diagnostics": self.diagnostics}, arrays)

    @classmethod
    def load(cls, path: Path) -> "Fit":
        """Reads a fit. It raises FitError if the file holds the reason why the fit failed."""
        meta, arrays = read_arrays(path)
        if "failure" in meta:
            raise FitError(meta["failure"])
        return cls(unpack(meta["layers"], arrays), meta["diagnostics"])
