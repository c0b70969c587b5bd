"""Using a controller with its model: simulation, warm starts, a guard and sparse feedback."""

import os
from pathlib import Path

from manifold_mpc.config.reading.loading import from_files
from manifold_mpc.errors import UserError, unknown
from manifold_mpc.model.checks.systems import validate_systems
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.preparation import choose_scheme
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.online.comparison import simulate
from manifold_mpc.online.strategies import Guard, SparseFeedback, WarmStart
from manifold_mpc.validation.metrics.confidence import success_bound

__all__ = ["Guard", "SparseFeedback", "WarmStart", "load_mpc", "simulate", "success_bound"]


def load_mpc(config: str | os.PathLike[str], system: str) -> MPC:
    """Builds the MPC of a system, which solves the optimal control problem online.

    Parameters
    ----------
    config : path
        A config file. It is merged with the defaults.
    system : str
        The name of a system that has a model.

    Returns
    -------
    MPC
        The solver to pass to `WarmStart` and `Guard`.
    """
    systems = validate_systems(from_files([Path(config)])).systems
    if system not in systems:
        raise UserError(unknown("system", system, systems))
    if not systems[system].has_model:
        raise UserError(f"{system} has logged policies but no model, so it has no MPC.")
    model = Model(systems[system])
    return MPC(model, choose_scheme(model))
