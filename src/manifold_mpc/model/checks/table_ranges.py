"""Comparing each lookup table's grid with the arguments that it gets at the initial states."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.model import Model
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.model.symbols import INDEX


def missed_grids(model: Model) -> Iterator[str]:
    """Warns of an argument that is never within its grid, as when a file's columns are swapped."""
    if not model.problem.tables:
        return
    calls = {name: list(each.calls) for name, each in model.scope.tables.items()}
    probes = Scaling(model).at_initial_states(model)
    known = {each.name() for each in ca.symvar(ca.vertcat(model.x, model.u, model.p))}
    for name, table in model.problem.tables.items():
        for axis, grid in enumerate(table.grids):
            arguments = [ca.substitute(call[axis], INDEX, ca.SX(0)) for call in calls[name]]
            arguments = [a for a in arguments if {s.name() for s in ca.symvar(a)} <= known]
            values = rowwise(model.function("arguments", *arguments), *probes)
            values = values[np.isfinite(values)]
            if values.size and (values.max() < grid[0] or values.min() > grid[-1]):
                yield (
                    f"tables.{name}: `{'xy'[axis]}` runs from {grid[0]:g} to {grid[-1]:g}, but the "
                    f"model asks for {values.min():.4g} to {values.max():.4g}, so the table is "
                    "extrapolated. Check the units, and the order of the columns and arguments."
                )
