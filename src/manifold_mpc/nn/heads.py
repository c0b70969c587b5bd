"""Taking apart a map whose gate chooses among heads. A map without a gate has one head."""

from collections.abc import Sequence

import numpy as np

from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.interface import wrapped
from manifold_mpc.runtime.layers import Affine, Gate, Layer, apply, fold, gate_of


def scores(layers: Sequence[Layer], x: np.ndarray) -> np.ndarray:
    """Returns each head's score, (rows, heads)."""
    if not (gate := gate_of(layers)):
        return np.zeros((len(x), 1))
    before = [layer is gate for layer in layers].index(True)
    return apply(layers[:before], x)[:, : gate.heads]


def scores_at(controller: Controller, x: np.ndarray) -> np.ndarray:
    """Returns the scores at rows of x*, which are wrapped and clipped as in a call."""
    parts = controller.parts
    x = np.clip(wrapped(x, parts.interface.turns), *parts.interface.clipping_box)
    return scores(parts.first_input_layers, x)


def with_head(layers: Sequence[Layer], head: int) -> list[Layer]:
    """Returns the continuous map that always uses this head."""
    found: list[Layer] = []
    for layer in layers:
        if isinstance(layer, Gate):
            last, columns = found.pop(), slice(layer.heads + head, None, layer.heads)
            assert isinstance(last, Affine)
            layer = Affine(last.weight[:, columns], last.bias[columns])
        found.append(layer)
    return fold(found)


def with_layers(controller: Controller, layers: Sequence[Layer]) -> Controller:
    """Returns the controller with another map, and the same constraints and estimator."""
    parts = controller.parts
    return Controller(
        layers,
        parts.interface,
        controller.settings,
        move_set=parts.input_set,
        estimator=parts.estimator,
    )


def control_with_heads_at(controller: Controller, x: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Returns the control inputs at rows of x*, from the heads that are chosen `at` others."""
    chosen, u = scores_at(controller, at).argmax(axis=1), np.empty((len(x), len(controller.inputs)))
    for head in np.unique(chosen):
        continuous = with_layers(controller, with_head(controller.parts.layers, head))
        u[chosen == head] = continuous(x[chosen == head])
    return u
