"""The solved policies of one system, with the x* of one parametrization."""

from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path

import numpy as np

from manifold_mpc.files import read_arrays, write_arrays
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.projection import FeasibleSet
from manifold_mpc.seeds import thin

_ROWS = ("x", "policy", "points", "cost", "split")

FIGURE_ROWS = 3000  # of the training data, which the report's figures show


@dataclass(frozen=True)
class Dataset:
    """Pairs of x* and the optimal input sequence, which the regressors are fitted to."""

    x: np.ndarray
    """(rows, n_x*)."""
    policy: np.ndarray
    """(rows, N, n_u)."""
    points: np.ndarray
    """The MPC's own variables."""
    cost: np.ndarray
    """The optimal cost, or NaN if it is not known."""
    replaces_states: bool
    """x* is made of the state, but lacks some of the MPC's own variables."""
    split: np.ndarray
    interface: Interface
    dimension: int
    """The most coordinates that the policy can depend on."""
    policy_steps: int
    """How many steps of the policy enter an embedding's metric."""
    feasible: FeasibleSet | None
    warnings: list[str]

    def take(self, rows: np.ndarray) -> "Dataset":
        """Returns a dataset of these rows."""
        return replace(self, **{name: getattr(self, name)[rows] for name in _ROWS})

    def training(self, size: int | None = None, seed: int = 0) -> "Dataset":
        """Returns the training rows, or a random `size` of them."""
        rows = np.flatnonzero(self.split == "train")
        return self.take(rows[thin(len(rows), size, seed)])

    def with_training_rows(
        self, x: np.ndarray, policy: np.ndarray, points: np.ndarray
    ) -> "Dataset":
        """Returns a dataset with more training rows, whose optimal cost is not known."""
        return replace(
            self,
            x=np.vstack([self.x, x]),
            policy=np.vstack([self.policy, policy]),
            points=np.vstack([self.points, points]),
            cost=np.append(self.cost, np.full(len(x), np.nan)),
            split=np.append(self.split, ["train"] * len(x)),
        )

    @property
    def unsaturated(self) -> np.ndarray:
        """For each row, whether no entry of its first control input is on a bound."""
        return np.count_nonzero(self.interface.saturated(self.policy[:, 0], self.x), axis=1) == 0

    def save(self, path: Path) -> None:
        """Writes the dataset as an .npz file."""
        meta, arrays = self.interface.pack()
        meta |= {
            "replaces_states": self.replaces_states,
            "dimension": self.dimension,
            "policy_steps": self.policy_steps,
            "warnings": self.warnings,
        }
        arrays |= {name: getattr(self, name) for name in _ROWS}
        write_arrays(path, meta, arrays | (asdict(self.feasible) if self.feasible else {}))

    @classmethod
    def load(cls, path: Path) -> "Dataset":
        """Reads what `save` wrote."""
        meta, arrays = read_arrays(path)
        parts = [arrays[field.name] for field in fields(FeasibleSet) if field.name in arrays]
        return cls(
            **{name: arrays[name] for name in _ROWS},
            interface=Interface.unpack(meta, arrays),
            replaces_states=meta["replaces_states"],
            dimension=meta["dimension"],
            policy_steps=meta["policy_steps"],
            feasible=FeasibleSet(*parts) if parts else None,
            warnings=meta["warnings"],
        )
