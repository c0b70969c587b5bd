"""The simulated plant, integrated adaptively, for closed loops and for checking the MPC's model."""

import contextlib
import io
from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np

from manifold_mpc.model.dynamics import Dynamics, rowwise
from manifold_mpc.symbolic.batch import Batch, batch

_TOLERANCE = 1e-8  # of one step, as a share of each state's range
_ATTEMPTS = 500
STIFF_STEPS = 2500  # a row is stiff if the rest of the interval would take this many steps
# Dormand and Prince's pair. The last row gives the step of order 5, and _ERROR estimates its error.
_TABLEAU = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


class Plant:
    """Advances a batch of states by one sampling interval, to a tight tolerance.

    All rows take explicit steps together, each with its own step size. Stiff rows go to CVODES,
    which alone would take a hundred times as long, as it starts afresh for every row.
    """

    def __init__(self, model: Dynamics) -> None:
        self.model, self._scale = model, np.ptp(model.box[:, : model.n_x], axis=0)
        x, u, p, left, wanted = model.x, model.u, model.p, ca.SX.sym("left"), ca.SX.sym("h")
        dynamics, stop = _present_part(model, left)
        h = ca.fmin(wanted, left - stop)
        rates = [dynamics(x)]
        if not model.problem.ode:
            self.explicit_step = batch([x, u, p], rates[0])
            """The next state, or for an ODE one attempt at a step within the sampling interval."""
            return
        self._hand_over = Batch(model.hand_over)
        for weights in _TABLEAU:
            end = x + h * (ca.horzcat(*rates) @ ca.DM(weights))
            rates.append(dynamics(end))
        estimate = h * (ca.horzcat(*rates) @ ca.DM(_ERROR)) / (self._scale + 1e-3 * ca.fabs(x))
        error = ca.fmin(ca.norm_2(estimate) / _TOLERANCE, 1e9)  # and so is NaN
        following = h * ca.fmin(ca.fmax(0.85 * (error + 1e-30) ** -0.2, 0.1), 4)
        remaining = left - h
        if len(model.parts) > 1:  # a step that the end of a part cuts short is no sign of stiffness
            is_cut = ca.logic_and(error <= 1, left - stop <= wanted)
            remaining = ca.if_else(is_cut, stop, remaining)
            following = ca.if_else(is_cut, ca.fmax(following, wanted), following)
        taken = ca.if_else(error <= 1, ca.vertcat(end, remaining), ca.vertcat(x, left))
        self.explicit_step = batch([x, u, p, left, wanted], taken, following)

    def __call__(self, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Returns the next state of each row, or NaN where the integration fails."""
        dt = self.model.problem.dt
        if not (self.model.problem.ode and dt):
            return self.explicit_step(x, u, p)
        ends, rows = np.full(x.shape, np.nan), np.arange(len(x))
        active = [x, u, p, np.full(len(x), dt), np.full(len(x), dt)]
        for attempt in range(_ATTEMPTS):
            if len(rows) * 20 <= attempt:  # so few rows are not worth a pass
                break
            found = self.explicit_step(*active)
            now, left, h = found[:, :-2], found[:, -2], found[:, -1]
            active = [now, *active[1:3], left, h]
            if not (more := (left > 0) & (h * STIFF_STEPS > left)).all():
                ends[rows[left <= 0]] = now[left <= 0]
                rows, active = rows[more], [each[more] for each in active]
        if (stiff := np.isnan(ends[:, 0])).any():
            ends[stiff] = self.implicit_step(x[stiff], u[stiff], p[stiff])
        if self.model.problem.carried:
            ends = np.where(np.isnan(ends), np.nan, self._hand_over(ends, u, p))
        return ends

    def implicit_step(self, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Integrates stiff rows over one interval, without advancing the shift registers."""
        return rowwise_or_nan(self._implicit, x, u, p)

    @cached_property
    def _implicit(self) -> ca.Function:
        model, scale = self.model, self._scale
        scaled = ca.SX.sym("scaled", model.n_x)
        options = {"abstol": 1e-10, "reltol": 1e-10, "max_num_steps": 20_000}
        options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
        x, u, p = (ca.MX.sym("v", n) for n in (model.n_x, model.n_u, model.n_p))
        end = x / scale
        for part in model.parts:
            rate = part.dynamics(scaled * scale, model.u, model.p) / scale
            system = {"x": scaled, "p": ca.vertcat(model.u, model.p), "ode": rate}
            integrator = ca.integrator("plant", "cvodes", system, 0, model.duration(part), options)
            end = integrator(x0=end, p=ca.vertcat(u, p))["xf"]
        return ca.Function("plant_step", [x, u, p], [end * scale])


def _present_part(model: Dynamics, left: ca.SX) -> tuple[Callable[[ca.SX], ca.SX], ca.SX]:
    """Returns the dynamics when `left` of the interval remains, and what remains when they end."""
    *earlier, last = model.parts if model.problem.ode else model.parts[-1:]
    stops = [(1 - part.end) * (model.problem.dt or 1.0) for part in earlier]

    def choose(values: list[ca.SX]) -> ca.SX:
        chosen = values[-1]
        for stop, value in reversed(list(zip(stops, values, strict=False))):
            chosen = ca.if_else(left > stop, value, chosen)
        return chosen

    def dynamics(x: ca.SX) -> ca.SX:
        return choose([part.dynamics(x, model.u, model.p) for part in (*earlier, last)])

    return dynamics, choose([*map(ca.SX, stops), ca.SX(0)])


def rowwise_or_nan(function: ca.Function, *arguments: np.ndarray) -> np.ndarray:
    """Calls a function on each row of the arguments, and returns NaN for rows on which it fails."""
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # CasADi dumps a failed call's inputs
            return rowwise(function, *arguments)
    except RuntimeError:
        if len(arguments[0]) == 1:
            return np.full((1, function.numel_out(0)), np.nan)
        halves = zip(*[np.array_split(each, 2) for each in arguments], strict=True)
        return np.vstack([rowwise_or_nan(function, *half) for half in halves])
