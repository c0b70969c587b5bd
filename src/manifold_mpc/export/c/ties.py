"""The control inputs that correct C code may return where the control law jumps.

On a boundary, rounding decides which side the code takes, so `float` and `double` may differ by a
whole jump. Every comparison with Python accepts either side there, and only there.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from manifold_mpc.nn import heads
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.layers import Affine, Gate, fold, gate_of

ROUNDING = 1e-4  # the accepted error of a value that decides a jump, as a share of its range
_RANGE_POINTS = 200  # in the sampled region, which give that range


def can_jump(controller: Controller) -> bool:
    """Returns whether the control law is discontinuous."""
    return bool(gate_of(controller.parts.layers) or controller.parts.interface.values)


def possible_inputs(
    controller: Controller,
    x: np.ndarray,
    u: np.ndarray,
    *,
    in_loop: bool = False,
    rounding: float = ROUNDING,
) -> np.ndarray:
    """Returns (alternatives, rows, n_u): Python's inputs `u` at x*, and what rounding may give.

    With `in_loop`, the rows are the consecutive samples of a loop. Away from a boundary, all
    alternatives equal `u`.
    """
    found = [u]
    for variant, rows in _variants(controller, x, in_loop, rounding):
        found.append(u.copy())
        found[-1][rows] = variant(x[rows])
    return np.array(found)


def smallest_differences(found: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """Returns each row of `found` minus the nearest of its alternatives."""
    differences = found - possible
    if len(possible) == 1:
        return differences[0]
    distances = (np.abs(differences) / (np.ptp(possible, axis=(0, 1)) + 1e-300)).sum(axis=2)
    return differences[distances.argmin(axis=0), np.arange(len(found))]


def tied_heads(scores: np.ndarray, tolerance: float) -> np.ndarray:
    """Marks the heads whose score is within `tolerance` of the highest."""
    return scores >= scores.max(axis=1, keepdims=True) - tolerance


def score_range(scores: np.ndarray) -> float:
    """Returns how much the scores vary from row to row, apart from what they have in common."""
    return float(np.ptp(scores - scores.mean(axis=1, keepdims=True), axis=0).max())


def _variants(
    controller: Controller, x: np.ndarray, in_loop: bool, rounding: float
) -> Iterator[tuple[Controller, np.ndarray]]:
    """Yields each controller that takes one side of a jump, and the rows at which it may apply."""
    layers, interface = controller.parts.layers, controller.parts.interface
    if not (gate := gate_of(layers)):
        if interface.values:  # the map's output is rounded to the nearest allowed value
            errors = rounding * np.where(interface.is_discrete, interface.high - interface.low, 0)
            for each in product(*[(-error, error) if error else (0,) for error in errors]):
                shift = np.tile(each, interface.horizon)
                shifted = fold([*layers, Affine(np.eye(len(shift)), shift)])
                yield heads.with_layers(controller, shifted), np.full(len(x), True)
        return
    low, high = interface.region
    typical = np.random.default_rng(0).uniform(low, high, (_RANGE_POINTS, len(low)))
    tolerance = rounding * score_range(heads.scores_at(controller, typical))
    scores = heads.scores_at(controller, x)
    if in_loop and gate.margin:
        possible = _heads_in_loop(gate, scores, tolerance)
    else:
        possible = tied_heads(scores, tolerance)
    possible &= possible.sum(axis=1, keepdims=True) > 1
    for head in np.flatnonzero(possible.any(axis=0)).tolist():
        yield heads.with_layers(controller, heads.with_head(layers, head)), possible[:, head]


def _heads_in_loop(gate: Gate, scores: np.ndarray, tolerance: float) -> np.ndarray:
    """Marks the heads that a loop may use at each sample, if any score may be off by `tolerance`.

    A tie may change what the gate remembers, so this follows every memory that can arise.
    """
    errors = tolerance * np.vstack([np.zeros(gate.heads), np.eye(gate.heads), -np.eye(gate.heads)])
    memories, possible = np.zeros((1, gate.heads), np.int8), np.zeros(scores.shape, bool)
    for sample, row in enumerate(scores):
        rounded = np.tile(row + errors, (len(memories), 1))
        memories = memories.repeat(len(errors), axis=0)
        possible[sample, gate.choose(rounded, memories)] = True
        memories = np.unique(memories, axis=0)
    return possible
