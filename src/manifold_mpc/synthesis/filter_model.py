"""The augmented model on which the Kalman filter runs.

Between the plant's states and the estimated parameters, it has states for the sensors: the inputs
that they see, and the readings that are still on their way.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from manifold_mpc.config.output_feedback import OutputFeedbackSettings
from manifold_mpc.model.checks.observability import sensors_of
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.sensors import held_inputs, next_held_inputs
from manifold_mpc.mpc.explicit_step import equal_substeps
from manifold_mpc.mpc.solver import MPC

MIN_NOISE = 1e-4  # of a range: no sensor and no state equation is taken to be more exact
_COPY_NOISE = 1e-6  # of a range: keeps the variance of a state that copies a value positive
_DEFAULT_DRIFT = 0.01  # of an unknown parameter's range: its standard deviation over one step


@dataclass(frozen=True)
class FilterState:
    """One entry of the filter's state, in the config's units."""

    symbol: ca.SX
    update: ca.SX
    """Its value one substep later."""
    centre: float
    span: float
    noise: float
    """The standard deviation that one sample adds."""


class FilterModel:
    """The filter's states with their equations, and the readings in terms of those states."""

    def __init__(self, mpc: MPC, settings: OutputFeedbackSettings, noise: np.ndarray) -> None:
        """`noise` is the standard deviation that one step adds to each state of the plant."""
        self._mpc, self._model = mpc, (model := mpc.model)
        problem = model.problem
        # Previous inputs that are not carried have no symbol in the model.
        variables = {*problem.carried, *problem.given} - set(settings.estimate)
        self.known = {
            name: model.scope[name] if name in variables else ca.SX.sym(name)
            for name in problem.appended
        }
        """The end of x*: the references and parameters, then the past control inputs."""
        delays = {name: settings.sensor(name).delay for name in sensors_of(model, settings)}
        measured = ca.vertcat(*[model.scope[name] for name in delays])
        self.probed = rowwise(model.function("y", measured), *mpc.scaling.probes)
        """The readings at random points of the sampling box."""

        x_next, self.substeps = equal_substeps(mpc)
        if any(delays.values()):
            x_next = self._whole_sample(x_next)
        self.states = [
            self._declared(name, update=x_next[i], noise=noise[i])
            for i, name in enumerate(problem.states)
        ]
        self._held = self._add_held_inputs(measured)
        self.readings = ca.vertcat(
            *[self._add_delay(i, measured[i], delay) for i, delay in enumerate(delays.values())]
        )
        for name, drift in settings.estimate.items():
            drift = drift or _DEFAULT_DRIFT * float(np.ptp(problem.ranges[name]))
            self.states.append(self._declared(name, update=model.scope[name], noise=drift))

    def at_reading(self, value: ca.SX) -> ca.SX:
        """Replaces the control inputs in a measured quantity with those that are being held."""
        return ca.substitute(value, self._model.u, self._held)

    def _declared(self, name: str, update: ca.SX, noise: float) -> FilterState:
        low, high = self._model.problem.ranges[name]
        return FilterState(
            self._model.scope[name],
            update,
            centre=(low + high) / 2,
            span=high - low,
            noise=max(noise, MIN_NOISE * (high - low)),
        )

    def _add_copy(self, source: ca.SX, centre: float, span: float) -> ca.SX:
        """Adds a state that holds the value which `source` had one sample earlier."""
        symbol = ca.SX.sym(f"copy{len(self.states)}")
        self.states.append(FilterState(symbol, source, centre, span, noise=_COPY_NOISE * span))
        return symbol

    def _whole_sample(self, x_next: ca.SX) -> ca.SX:
        """Joins the substeps into one, since a delayed reading moves on only once in a sample."""
        model = self._model
        substep, x = model.function("substep", x_next), model.x
        for _ in range(self.substeps):
            x = substep(x, model.u, model.p)
        self.substeps = 1
        return x

    def _add_held_inputs(self, measured: ca.SX) -> ca.SX:
        """Returns the inputs that the sensors see. One that x* lacks becomes a state.

        Such a state is unknown at the first sample, and exact from then on.
        """
        model, scaling = self._model, self._mpc.scaling
        held, sources = ca.SX(model.u), next_held_inputs(model)
        for i, name in enumerate(held_inputs(model)):
            if name in self.known:
                held[i] = self.known[name]
            elif ca.depends_on(measured, model.u[i]):
                span = 2 * scaling.u_scale[i]
                held[i] = self._add_copy(sources[i], centre=scaling.u_centre[i], span=span)
        return held

    def _add_delay(self, sensor: int, value: ca.SX, delay: int) -> ca.SX:
        """Returns a sensor's reading, which is the end of a shift register of `delay` states."""
        reading, values = self.at_reading(value), self.probed[:, sensor]
        for _ in range(delay):
            reading = self._add_copy(reading, centre=values.mean(), span=np.ptp(values) or 1.0)
        return reading
