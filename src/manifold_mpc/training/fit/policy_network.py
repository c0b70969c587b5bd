"""The network of `auto` between its jobs: what comes before it, its weights, and their scale."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

from manifold_mpc.files import Record, read_arrays, write_arrays
from manifold_mpc.runtime.layers import Affine, Layer, first_outputs, fold, pack, unpack


@dataclass(frozen=True, eq=False)  # hashed by identity, so that its runs can be cached
class PolicyNetwork:
    front: list[Layer]
    """From x* to the network's inputs."""
    body: list[Layer]
    restore: Affine
    bottleneck: int | None
    margins: np.ndarray
    """How far inside each limit its penalty begins, in the limit's size."""
    penalties: np.ndarray

    @property
    def layers(self) -> list[Layer]:
        return fold([*self.front, *self.body, self.restore])

    @property
    def sizes(self) -> list[int]:
        shapes = [layer.weight.shape for layer in self.body if isinstance(layer, Affine)]
        return [shapes[0][0], *[shape[1] for shape in shapes]]

    def first_move(self, n_u: int) -> "PolicyNetwork":
        restore = Affine(self.restore.weight[:n_u, :n_u], self.restore.bias[:n_u])
        return replace(self, body=first_outputs(self.body, n_u), restore=restore)

    def beside(self, other: "PolicyNetwork") -> "PolicyNetwork":
        """Both as one network, whose later moves are the `other`'s. They must be equally deep."""
        body, count = list(self.body), len(self.restore.bias)
        for i, (own, theirs) in enumerate(zip(self.body, other.body, strict=True)):
            if isinstance(own, Affine) and isinstance(theirs, Affine):
                kept = slice(count if i == len(body) - 1 else 0, None)
                parts = own.weight, theirs.weight[:, kept]
                weight = block_diag(*parts) if i else np.hstack(parts)
                body[i] = Affine(weight, np.append(own.bias, theirs.bias[kept]))
        return replace(self, body=body, restore=other.restore)

    def save(self, path: Path, meta: Record) -> None:
        kinds, arrays = pack([*self.front, *self.body, self.restore])
        own = {"layers": kinds, "front": len(self.front), "bottleneck": self.bottleneck}
        write_arrays(
            path, meta | own, arrays | {"margins": self.margins, "penalties": self.penalties}
        )

    @classmethod
    def load(cls, path: Path) -> "PolicyNetwork":
        meta, arrays = read_arrays(path)
        (*layers, restore), front = unpack(meta["layers"], arrays), meta["front"]
        assert isinstance(restore, Affine)
        limits = arrays["margins"], arrays["penalties"]
        return cls(layers[:front], layers[front:], restore, meta["bottleneck"], *limits)
