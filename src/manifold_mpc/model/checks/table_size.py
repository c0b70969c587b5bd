"""Refusing lookup tables that would make a problem take too long to compile and to run.

A lookup visits every grid point, which takes about ten operations for each.
"""

import math
from collections.abc import Sequence

import casadi as ca

from manifold_mpc.config.tables import Table
from manifold_mpc.errors import ConfigError
from manifold_mpc.model.formulation import Formulation
from manifold_mpc.model.integrators.schemes import Scheme

_MAX_FOR_A_SAMPLE = 150_000  # operations
_MAX_FOR_THE_ESTIMATOR = 12_000  # in one of its substeps; an optimizing compiler stalls on far more
_EVALUATIONS = {"exact": 1, "rk4": 4, "collocation": 8}  # of the model in a substep of training


def check_tables_for_scheme(model: Formulation, scheme: Scheme) -> None:
    """Raises ConfigError, with sizes that would do, if the lookups of one sample cost too much."""
    evaluations = _EVALUATIONS[scheme.method] * scheme.substeps
    where = f"each sample, which is discretized by {scheme}" if model.problem.ode else "each sample"
    _check(model, evaluations, names=(), limit=_MAX_FOR_A_SAMPLE, where=where)


def check_tables_for_estimator(model: Formulation, sensors: Sequence[str]) -> None:
    """Raises ConfigError, with sizes that would do, if the estimator's C code would be too long."""
    evaluations = _EVALUATIONS["rk4"] * len(model.parts) if model.problem.ode else 1
    _check(model, evaluations, sensors, limit=_MAX_FOR_THE_ESTIMATOR, where="the estimator")


def _check(
    model: Formulation, evaluations: int, names: Sequence[str], limit: int, where: str
) -> None:
    """Counts so many evaluations of the model, and one of the `names`, cost and constraints."""

    def operations(model: Formulation) -> int:
        once = [model.timed_cost, *[row.excess for row in model.rows]]
        values = ca.vertcat(*once, *[model.scope[name] for name in names])
        others = ca.Function("others", ca.symvar(values), [values])
        return int(evaluations * model.parts[0].dynamics.n_instructions() + others.n_instructions())

    tables = model.problem.tables
    if not tables or (total := operations(model)) <= limit:
        return
    smallest = {name: _first_cell(table) for name, table in tables.items()}
    lookups = total - operations(Formulation(model.problem.model_copy(update={"tables": smallest})))
    if lookups <= limit:
        return
    share = 0.8 * limit / lookups  # as the cost is not quite in proportion to the size
    sizes = []
    for name, table in tables.items():
        now = [len(points) for points in table.grids]
        enough = [max(2, math.floor(count * share ** (1 / len(now)))) for count in now]
        sizes.append(f"{name} from {' x '.join(map(str, now))} to {' x '.join(map(str, enough))}")
    raise ConfigError(
        ("tables",),
        f"the lookups take {lookups:,} operations in {where}, and the limit is {limit:,}. Reduce "
        f"the points of {', and of '.join(sizes)}.",
    )


def _first_cell(table: Table) -> Table:
    return Table(x=table.x[:2], y=table.y[:2], z=table.z and [row[:2] for row in table.z[:2]])
