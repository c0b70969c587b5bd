"""A controller's layers as C. layers.macros.j2 has one macro for each class of layer."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from manifold_mpc.errors import UserError
from manifold_mpc.runtime.expressions.predictor import Predictor
from manifold_mpc.runtime.layers import (
    Affine,
    Circle,
    Gate,
    Gaussian,
    Layer,
    Matern,
    Monomials,
    Pyramid,
    Relu,
    Softsign,
    Squash,
)

_IN_PLACE = (Relu, Softsign, Squash)  # these overwrite their input, which saves stack
_BYTES = {"unsigned short": 2, "float": 4, "double": 8}


@dataclass(frozen=True)
class Table:
    """A constant array in the C source."""

    identifier: str
    c_type: str
    values: np.ndarray


@dataclass(frozen=True)
class Block:
    """What a layer's macro needs to know in order to write its statements."""

    layer: Layer
    input: str
    """The name of the C array that the layer reads."""
    output: str
    """The name of the C array that it writes. The macro declares it, unless it is the input."""
    n_in: int
    n_out: int
    tables: dict[str, Table]

    @property
    def kind(self) -> str:
        """The name of the layer's class, which is also that of its macro."""
        return type(self.layer).__name__

    @property
    def table_bytes(self) -> int:
        return sum(table.values.size * _BYTES[table.c_type] for table in self.tables.values())


def blocks_of(layers: Sequence[Layer], n_in: int, precision: str) -> list[Block]:
    """Describes each layer for its macro. The first one reads the array `h0`."""
    blocks, source = [], "h0"
    for number, layer in enumerate(layers, 1):
        tables = {
            key: Table(
                identifier=f"layer{number}_{key}",
                c_type="unsigned short" if values.dtype.kind == "i" else precision,
                values=values,
            )
            for key, values in _constants(layer).items()
        }
        target = source if isinstance(layer, _IN_PLACE) else f"h{number}"
        n_out = len(layer(np.zeros(n_in)))
        blocks.append(Block(layer, source, target, n_in=n_in, n_out=n_out, tables=tables))
        source, n_in = target, n_out
    return blocks


def _constants(layer: Layer) -> dict[str, np.ndarray]:
    """Returns the arrays that a layer's C code reads."""
    match layer:
        case Relu() | Softsign() | Squash() | Circle() | Gate():
            return {}
        case Affine():
            return {"weight": layer.weight, "bias": layer.bias}
        case Predictor():
            return {"arguments": layer.arguments}
        case Monomials():
            return {"factors": layer.factors}
        case Matern():
            scale = 3 / layer.lengths**2
            return {"centres": layer.centres, "weight": layer.weights, "scale": scale}
        case Gaussian() | Pyramid():
            return {"centres": layer.centres, "weight": layer.weights}
    raise UserError(f"The layer {type(layer).__name__} cannot be exported as C.")
