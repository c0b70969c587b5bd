"""A system's equations, with the constants that are fitted turned into symbols."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from manifold_mpc.config.language import expressions
from manifold_mpc.config.sampling import observed
from manifold_mpc.config.system import System
from manifold_mpc.config.variables import ahead, earlier
from manifold_mpc.errors import UserError
from manifold_mpc.model.checks.observability import sensor_period
from manifold_mpc.model.dynamics import Dynamics
from manifold_mpc.model.model import Model
from manifold_mpc.model.symbols import evaluate


class Signal(NamedTuple):
    """A variable of the equations that is a column of the log, `delay` model samples earlier."""

    symbol: ca.SX
    column: str
    delay: ca.SX


class _Undelayed(Dynamics):
    def right_side(self) -> ca.SX:
        """Returns the equations of the plant's own states, as if no input had a `delay`."""
        return ca.vertcat(*self._equations().values())


class Equations:
    """The state equations and the sensors, in terms of states, logged signals and constants.

    Dead times are not part of the state here, but shifts of the log's columns. So they cost
    nothing, and they may depend on the constants.
    """

    def __init__(self, system: System, written: Mapping[str, Any], names: Sequence[str]) -> None:
        """`written` is the system as the config has it, before its numbers are evaluated."""
        self.system, self.names = system, list(names)
        nominal = Model(system)
        for name in names:
            _check_constant(name, nominal, written)
        self.guess = np.array([float(nominal.scope[name]) for name in names])
        views = [name for view in system.views.values() for name in observed(view)]
        self.measurable = list(system.sensors or dict.fromkeys([*system.states, *views]))
        self.periods = {
            name: sensor_period(nominal, name)
            for name in system.sensors or system.states  # which `check` has examined
        }
        # As `uncertain` constants, they become parameters, in the matrices of `linear` too.
        ranges = dict.fromkeys(names, (0.0, 1.0))
        varied = System.model_validate({**written, "uncertain": {names[0]: ranges[names[0]]}})
        update = {"uncertain": ranges, "sensors": dict.fromkeys(self.measurable, 0.0)}
        problem = varied.model_copy(update=update).true_plant()
        define = {name: text for name, text in system.define.items() if name not in names}
        self.model = _Undelayed(problem.model_copy(update={"define": define}))
        self.scope = self.model.scope
        self.constants = self.column_of(names)
        self.right_side = self.model.right_side()
        """The time derivative of each state if the model is continuous, and else its next value."""
        self.signals = self._signals(written)

    def column_of(self, names: Sequence[str]) -> ca.SX:
        """Returns some variables or definitions as a column."""
        return ca.vertcat(ca.SX(0, 1), *[self.scope[name] for name in names])

    def signals_in(self, values: ca.SX) -> list[Signal]:
        """Returns the signals on which some expressions depend."""
        return [each for each in self.signals if ca.depends_on(values, each.symbol)]

    def columns(self, sensors: Sequence[str]) -> list[str]:
        """Returns the columns that the state equations and these sensors need."""
        used = self.signals_in(ca.vertcat(self.right_side, self.column_of(sensors)))
        return list(dict.fromkeys(each.column for each in used))

    def check_effects(self, sensors: Sequence[str]) -> None:
        """Raises UserError for a constant that neither the dynamics nor these sensors contain."""
        values = ca.vertcat(self.right_side, self.column_of(sensors))
        values = ca.vertcat(values, *[each.delay for each in self.signals_in(values)])
        for name in self.names:
            if not ca.depends_on(values, self.scope[name]):
                raise UserError(
                    f"{name} cannot be fitted, since no state equation, no input's `delay` and no "
                    f"logged measurement ({', '.join(sensors)}) depends on it."
                )

    def _signals(self, written: Mapping[str, Any]) -> list[Signal]:
        system, signals = self.system, []
        for name, entry in system.inputs.items():
            delay = self._delay(written["inputs"], name)
            if delay.is_constant():
                delay = ca.SX(entry.delay)
            elif not system.is_continuous:
                raise UserError(
                    f"the `delay` of {name} is a whole number in a discrete-time model, so its "
                    "constants cannot be fitted. Write the model as an `ode`, or try some delays "
                    "and compare their held-out errors."
                )
            signals.append(Signal(self.scope[name], name, delay))
            lags = range(1, system.depths[name] + 1)
            signals += [Signal(self.scope[earlier(name, k)], name, ca.SX(k)) for k in lags]
        for name, signal in system.signals.items():
            if name not in system.estimate:
                steps = range(signal.preview + 1)
                signals += [Signal(self.scope[ahead(name, k)], name, ca.SX(-k)) for k in steps]
        return signals

    def _delay(self, inputs: Any, name: str) -> ca.SX:
        entry = inputs[name] if isinstance(inputs, dict) else None
        return evaluate(expressions.parse(str((entry or {}).get("delay") or 0)), self.scope)


def _check_constant(name: str, nominal: Model, written: Mapping[str, Any]) -> None:
    """Refuses a definition that varies, and a constant that is evaluated once and for all."""
    if not nominal.scope[name].is_constant():
        raise UserError(f"{name} is not a constant, as it varies. Fit the constants that it uses.")

    def is_used_in(value: Any) -> bool:
        mentioned = expressions.mentioned(str(value))
        return name in expressions.reachable(mentioned, nominal.problem.define)

    if is_used_in(written.get("dt")):
        raise UserError(f"{name} sets the sample time `dt`, so it cannot be fitted.")
    for label, table in (written.get("tables") or {}).items():
        if isinstance(table, dict) and "file" not in table and is_used_in(list(table.values())):
            raise UserError(
                f"{name} is among the numbers of the table {label}, which are fixed. Apply it "
                f"where the table is used, as in `{name} * {label}(...)`."
            )
