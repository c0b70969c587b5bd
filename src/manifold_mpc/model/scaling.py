"""Typical sizes of a problem's quantities, so that the solver sees numbers near one."""

from weakref import WeakKeyDictionary

import numpy as np

from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.formulation import Formulation
from manifold_mpc.model.input_ranges import typical_input_ranges

_INPUT_RANGES: WeakKeyDictionary[Formulation, tuple[np.ndarray, np.ndarray]] = WeakKeyDictionary()


class Scaling:
    """The centres and scales of the states, inputs, cost and constraints.

    Each centre and scale is the middle and half the width of a typical range. `probes` holds random
    samples (x, u, p) from those ranges.
    """

    def __init__(self, model: Formulation) -> None:
        rng = np.random.default_rng(0)
        x, p, _ = model.split(model.in_box(rng, 256))
        low, high = model.box[:, : model.n_x]
        self.x_centre, self.x_scale = (low + high) / 2, (high - low) / 2
        if model not in _INPUT_RANGES:
            _INPUT_RANGES[model] = typical_input_ranges(model, x, p, model.problem.previous_input)
        low, high = _INPUT_RANGES[model]
        self.u_centre, self.u_scale = (low + high) / 2, (high - low) / 2
        u = self.u_centre + self.u_scale * rng.uniform(-1, 1, (len(x), model.n_u))
        self.probes = x, np.clip(u, model.low, model.high), p
        values = [model.stage_cost, model.terminal_cost, *[row.excess for row in model.rows]]
        with np.errstate(all="ignore"):
            sampled = rowwise(model.function("values", *values), *self.probes)
            spread = np.nan_to_num(np.subtract(*np.percentile(sampled, [75, 25], axis=0)), posinf=0)
            self.margins = np.nan_to_num(-sampled[:, 2:].max(axis=0), posinf=0, neginf=0)
            """The least slack of each constraint over the samples; negative if it is violated."""
        self.cost = float(spread[0] + spread[1] / model.horizon) or 1.0
        self.rows = np.where(spread[2:] > 0, spread[2:], 1.0)

    def at_initial_states(self, model: Formulation) -> tuple[np.ndarray, ...]:
        """Returns `probes`, with the states drawn from the distribution of initial states."""
        if not model.reachable:
            return self.probes
        x, p, _ = model.split(model.draw(np.random.default_rng(0), len(self.probes[0])))
        return x, self.probes[1], p
