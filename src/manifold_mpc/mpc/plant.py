"""The plant, integrated adaptively: the truth for closed loops and for checking the MPC's model."""

import contextlib
import io

import casadi as ca
import numpy as np

from manifold_mpc.mpc.model import Model, rowwise


class Plant:
    def __init__(self, model: Model) -> None:
        self.model = model
        self._step = model.dynamics
        if model.problem.ode:
            scale = np.ptp(model.box[:, : model.n_x], axis=0)
            scaled = ca.SX.sym("scaled", model.n_x)
            rate = model.dynamics(scaled * scale, model.u, model.p) / scale
            integrator = ca.integrator(
                "plant",
                "cvodes",
                {"x": scaled, "p": ca.vertcat(model.u, model.p), "ode": rate},
                0,
                model.problem.dt,
                {
                    "abstol": 1e-10,
                    "reltol": 1e-10,
                    "max_num_steps": 20_000,
                    "disable_internal_warnings": True,
                    "show_eval_warnings": False,
                },
            )
            x, u, p = (ca.MX.sym("v", n) for n in (model.n_x, model.n_u, model.n_p))
            end = integrator(x0=x / scale, p=ca.vertcat(u, p))["xf"] * scale
            self._step = ca.Function("plant_step", [x, u, p], [end])

    def __call__(self, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The next state of each row; NaN where it cannot be integrated."""
        return rowwise_or_nan(self._step, x, u, p)


def rowwise_or_nan(function: ca.Function, *arguments: np.ndarray) -> np.ndarray:
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # CasADi dumps a failed call's inputs
            return rowwise(function, *arguments)
    except RuntimeError:
        if len(arguments[0]) == 1:
            return np.full((1, function.numel_out(0)), np.nan)
        halves = zip(*[np.array_split(each, 2) for each in arguments], strict=True)
        return np.vstack([rowwise_or_nan(function, *half) for half in halves])
