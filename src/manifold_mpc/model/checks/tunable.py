"""Refusing a tunable constant that does nothing, or that would change the plant itself."""

import casadi as ca

from manifold_mpc.errors import ConfigError, Key
from manifold_mpc.model.model import Model


def check_tunable(model: Model, measured: list[tuple[Key, str]]) -> None:
    """Raises ConfigError for a misplaced tunable constant. `measured` has what the plant shows."""
    if not model.problem.tunable:
        return
    plant = [*model.equations.items(), *[(key, model.scope[name]) for key, name in measured]]
    specification = ca.vertcat(
        model.timed_cost,
        model.plan_terminal_cost,
        model.step_cost(model.u, model.p),
        *[row.excess if row.timed is None else row.timed for row in model.rows],
        *model.tuned_bounds.values(),
    )
    for name in model.problem.tunable:
        for key, value in plant:
            if ca.depends_on(value, model.scope[name]):
                raise ConfigError(
                    key,
                    f"this depends on {name}, which is `tunable`, but tuning a controller changes "
                    f"neither the plant nor what is measured. If {name} does vary there, move it "
                    "to `parameters`.",
                )
        if not ca.depends_on(specification, model.scope[name]):
            raise ConfigError(
                ("tunable", name),
                "this constant has no effect: no cost, constraint or bound uses it.",
            )
