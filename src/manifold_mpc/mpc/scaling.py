"""Typical sizes of a problem's quantities, so that the solver sees numbers near one."""

import casadi as ca
import numpy as np

from manifold_mpc.mpc.model import Model, rowwise


class Scaling:
    def __init__(self, model: Model) -> None:
        rng = np.random.default_rng(0)
        x, p, _ = model.split(model.draw(rng, 256))
        low, high = model.box[:, : model.n_x]
        self.x_centre, self.x_scale = (low + high) / 2, (high - low) / 2
        self.u_centre, self.u_scale = self._inputs(model, x, p)
        u = self.u_centre + self.u_scale * rng.uniform(-1, 1, (len(x), model.n_u))
        self.probes = x, np.clip(u, model.low, model.high), p
        values = [model.stage_cost, model.terminal_cost, *[row.excess for row in model.rows]]
        with np.errstate(all="ignore"):
            sampled = rowwise(model.function("values", *values), *self.probes)
            spread = np.nan_to_num(np.subtract(*np.percentile(sampled, [75, 25], axis=0)), posinf=0)
        self.cost = float(spread[0] + spread[1] / model.horizon) or 1.0
        self.rows = np.where(spread[2:] > 0, spread[2:], 1.0)

    def _inputs(self, model: Model, x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An input with an open side is sized by what it takes to move a state across its range."""
        centre = np.clip(np.zeros(model.n_u), model.low, model.high)
        scale = np.ones(model.n_u)
        gain = ca.jacobian(ca.vertcat(*model.equations.values()) / self.x_scale, model.u)
        per_step = model.problem.dt if model.problem.ode and model.problem.dt else 1.0
        for i, entry in enumerate(model.problem.inputs.values()):
            if entry.usual:
                low, high = entry.usual
                centre[i], scale[i] = (low + high) / 2, (high - low) / 2
                continue
            gains = rowwise(model.function("gain", gain[:, i]), x, np.tile(centre, (len(x), 1)), p)
            reach = np.median(np.abs(gains).max(axis=1)) * per_step * model.horizon
            if 0 < reach < np.inf:
                scale[i] = 1 / reach
        return centre, scale
