"""Using a controller together with its model: warm starts, a guard, sparse feedback, bounds."""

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
    """The implicit MPC of a system in a config file, which is laid over the defaults."""
    systems = validate_systems(from_files([Path(config)])).systems
    if system not in systems:
        raise UserError(unknown("system", system, systems))
    if not systems[system].has_model:
        raise UserError(f"{system} has policies but no model.")
    model = Model(systems[system])
    return MPC(model, choose_scheme(model))
