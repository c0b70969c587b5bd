"""The network of `auto` between its jobs, as NumPy arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

from manifold_mpc.export.c.source import count_weights
from manifold_mpc.files import Record, read_arrays, write_arrays
from manifold_mpc.nn.architecture import heads_of, random_layers, sizes_of
from manifold_mpc.nn.network import Network
from manifold_mpc.nn.perceptron import GatedPerceptron, Perceptron
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.layers import (
    Affine,
    Gate,
    Layer,
    Softsign,
    first_outputs,
    fold,
    pack,
    unpack,
)
from manifold_mpc.training.fit.tuning import NETWORK


def untrained_body(
    sizes: Sequence[int], rng: np.random.Generator, bottleneck: int | None = None, heads: int = 1
) -> list[Layer]:
    """Returns the trainable layers of a new network. Its activation is chosen here alone."""
    if heads == 1:
        return random_layers(sizes, Softsign(), rng, bottleneck)
    with_scores = [*sizes[:-1], heads * (1 + sizes[-1])]
    return [*random_layers(with_scores, Softsign(), rng, bottleneck), Gate(heads)]


@dataclass(frozen=True, eq=False)  # hashed by identity, so that its rollouts can be cached
class PolicyNetwork:
    """A map from x* to a policy, with the constraint penalties that it is trained under."""

    preprocessing: list[Layer]
    """The fixed layers from x* to the features."""
    body: list[Layer]
    """The trainable layers, from the features to outputs of order one."""
    output_scaling: Affine
    """The fixed layer from those outputs to the policy."""
    back_offs: np.ndarray
    """How far inside each constraint its penalty begins, as a share of the constraint's size."""
    penalty_weights: np.ndarray
    """The weight of each constraint's penalty."""

    @property
    def layers(self) -> list[Layer]:
        return fold([*self.preprocessing, *self.body, self.output_scaling])

    @property
    def hidden(self) -> list[int]:
        """The width of each hidden layer."""
        return sizes_of(self.body)[1:-1]

    @property
    def heads(self) -> int:
        """The number of heads, among which a gate chooses if there are several."""
        return heads_of(self.body)

    def trainable(self) -> Network:
        """Returns a copy of the body as a torch module. Its `export` gives a body again."""
        return Perceptron(self.body) if self.heads == 1 else GatedPerceptron(self.body)

    def count_weights(self, interface: Interface) -> int:
        """Returns the number of weights and biases in its C code."""
        return count_weights(Controller(self.layers, interface, {}))

    def reshaped(
        self, hidden: Sequence[int], rng: np.random.Generator, heads: int | None = None
    ) -> "PolicyNetwork":
        """Returns it with an untrained body of these hidden layers, and `heads` or its own."""
        sizes = [sizes_of(self.body)[0], *hidden, len(self.output_scaling.bias)]
        return replace(self, body=untrained_body(sizes, rng, heads=heads or self.heads))

    def shapes_within(self, weights: int, interface: Interface) -> Sequence[tuple[int, ...]]:
        """Returns the small shapes that would give it at most so many weights."""
        rng = np.random.default_rng(0)
        return [
            hidden
            for hidden in NETWORK.small_shapes
            if self.reshaped(hidden, rng).count_weights(interface) <= weights
        ]

    def first_input_only(self, n_u: int) -> "PolicyNetwork":
        """Returns it without the later inputs of the policy."""
        scaling = Affine(self.output_scaling.weight[:n_u, :n_u], self.output_scaling.bias[:n_u])
        return replace(self, body=first_outputs(self.body, n_u), output_scaling=scaling)

    def with_later_inputs_of(self, other: "PolicyNetwork") -> "PolicyNetwork":
        """Joins two equally deep networks side by side. This one gives the first control input.

        `other` has one head, whose later inputs follow the first input of every head.
        """
        body, n_u = list(self.body), len(self.output_scaling.bias)
        for index, (own, theirs) in enumerate(zip(self.body, other.body, strict=False)):
            if isinstance(own, Affine) and isinstance(theirs, Affine):
                kept = np.arange(len(theirs.bias))
                if theirs is other.body[-1]:
                    kept = kept[n_u:].repeat(self.heads)
                blocks = own.weight, theirs.weight[:, kept]
                weight = block_diag(*blocks) if index else np.hstack(blocks)
                body[index] = Affine(weight, np.append(own.bias, theirs.bias[kept]))
        return replace(self, body=body, output_scaling=other.output_scaling)

    def save(self, path: Path, meta: Record) -> None:
        """Writes it, with `meta` beside it."""
        kinds, arrays = pack([*self.preprocessing, *self.body, self.output_scaling])
        layout = {"layers": kinds, "preprocessing": len(self.preprocessing)}
        constraints = {"back_offs": self.back_offs, "penalty_weights": self.penalty_weights}
        write_arrays(path, meta | layout, arrays | constraints)

    @classmethod
    def load(cls, path: Path) -> "PolicyNetwork":
        """Reads what `save` wrote."""
        meta, arrays = read_arrays(path)
        *layers, output_scaling = unpack(meta["layers"], arrays)
        assert isinstance(output_scaling, Affine)
        return cls(
            preprocessing=layers[: meta["preprocessing"]],
            body=layers[meta["preprocessing"] :],
            output_scaling=output_scaling,
            back_offs=arrays["back_offs"],
            penalty_weights=arrays["penalty_weights"],
        )
