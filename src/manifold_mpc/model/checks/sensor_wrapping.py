"""Finding where a sensor's own formula wraps, as `mod(angle, 2 * pi)` and `atan2(y, x)` do."""

import casadi as ca
import numpy as np

from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.model import Model
from manifold_mpc.model.scaling import Scaling

_WRAPPING_OPERATIONS = {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_ATAN2}
_LINES = 16  # along which the reading is followed
_INTERVALS = 256  # on each line
_BISECTIONS = 36  # which locate a jump to 1e-11 of an interval
_RIPPLE = 0.1  # of the reading's range: a smaller jump is left to the filter
_WRAP = 0.5  # of the same: with a shorter period, distinct readings would count as equal


def wrap_jumps(model: Model, name: str) -> np.ndarray:
    """Returns the size of each jump at which a sensor wraps, in and around the sampling box.

    A reading wraps if it jumps back against its own slope. A size is NaN if the jump is too large
    to ignore, but too small to be the reading's period.
    """
    function = model.function("reading", model.scope[name])
    operations = {function.instruction_id(k) for k in range(function.n_instructions())}
    if not (operations & _WRAPPING_OPERATIONS or {ca.OP_ATAN, ca.OP_TAN} <= operations):
        return np.empty(0)

    def reading(points: np.ndarray) -> np.ndarray:
        x, u, p = np.split(points, [model.n_x, model.n_x + model.n_u], axis=1)
        return rowwise(function, x, u, p)[:, 0]

    lines = _lines(model)
    values = reading(lines.reshape(-1, lines.shape[-1])).reshape(len(lines), -1)
    if not (finite := np.isfinite(values)).any():
        return np.empty(0)
    spread = np.ptp(values[finite])
    changes = np.diff(np.where(finite, values, np.nan))
    large = np.abs(changes) > _RIPPLE * spread
    left, right = lines[:, :-1][large], lines[:, 1:][large]
    for _ in range(_BISECTIONS):
        middle = (left + right) / 2
        at_middle = reading(middle)
        in_left_half = np.abs(at_middle - reading(left)) > np.abs(reading(right) - at_middle)
        right = np.where(in_left_half[:, None], middle, right)
        left = np.where(in_left_half[:, None], left, middle)
    jumps = reading(right) - reading(left)
    sizes = np.abs(jumps)
    smooth_changes = changes[large] - jumps
    # A pole is no wrap: its jump grows without bound as the interval shrinks.
    wraps = (sizes > _RIPPLE * spread) & (sizes < 2 * spread) & (jumps * smooth_changes < 0)
    return np.where(sizes > _WRAP * spread, sizes, np.nan)[wraps]


def _lines(model: Model) -> np.ndarray:
    """Returns points (x, u, p) on lines that cross the sampling box and each state's period."""
    probes = np.hstack(Scaling(model).probes)
    first, last = probes[:_LINES], probes[_LINES : 2 * _LINES].copy()
    directions = np.random.default_rng(0).choice([-1, 0, 1], size=(_LINES, model.n_x))
    last[:, : model.n_x] += directions * model.periods
    positions = np.linspace(-0.5, 1.5, _INTERVALS + 1)[:, None]
    return first[:, None] + positions * (last - first)[:, None]
