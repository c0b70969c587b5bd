"""The augmented model on which the Kalman filter runs.

Between the plant's states and the estimated parameters, it has states for the sensors: the inputs
that they see, the readings that are still on their way, and the biases of the disturbance model.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from manifold_mpc.config.output_feedback import OutputFeedbackSettings
from manifold_mpc.model.disturbance_model import Bias
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.plant import Plant
from manifold_mpc.model.sensors import held_inputs, next_held_inputs, sensors_of
from manifold_mpc.model.set_points import set_points
from manifold_mpc.mpc.explicit_step import equal_substeps
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.estimation.estimator import FIRST_VARIANCE

_MIN_NOISE = 1e-4  # of a range: no sensor and no state equation is taken to be more exact
_COPY_NOISE = 1e-6  # of a range: keeps the variance of a state that copies a value positive
_UNIFORM = FIRST_VARIANCE**0.5  # of a range: the standard deviation of a uniform draw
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
    first_error: dict[str, float]
    """Its error before any reading, as the weights of independent errors of variance one."""


class FilterModel:
    """The filter's states with their equations, and the readings in terms of those states."""

    def __init__(
        self,
        mpc: MPC,
        settings: OutputFeedbackSettings,
        *,
        biases: Sequence[Bias],
        noise: np.ndarray,
        patience: int,
    ) -> None:
        """`noise` is the standard deviation that one step adds to each state of the plant.

        `patience` is the time constant, in samples, with which the estimate of a bias converges.
        """
        self._mpc, self._model = mpc, (model := mpc.model)
        problem = model.problem
        self._unknown = [*problem.states, *settings.estimate]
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
        spread = np.ptp(self.probed, axis=0)
        self._spans = np.where(spread, spread, 1)
        levels = [settings.sensor(name).noise for name in delays]
        self.sensor_noise = np.maximum(levels, _MIN_NOISE * self._spans)

        x_next, self.substeps = equal_substeps(mpc)
        if any(delays.values()):
            x_next = self._whole_sample(x_next)
        self.states = [
            self._declared(name, update=x_next[i], noise=noise[i])
            for i, name in enumerate(problem.states)
        ]
        self._held = self._add_held_inputs(ca.vertcat(measured, *set_points(model).values()))
        self.readings = ca.vertcat(
            *[self._add_delay(i, measured[i], delay) for i, delay in enumerate(delays.values())]
        )
        every = np.array([settings.sensor(name).every for name in delays])
        for bias in biases:
            self.readings += self._add_bias(bias, every, time_constant=patience) * bias.direction
        for name, drift in settings.estimate.items():
            drift = drift or _DEFAULT_DRIFT * float(np.ptp(problem.ranges[name]))
            self.states.append(self._declared(name, update=model.scope[name], noise=drift))

    def first_covariance(self) -> np.ndarray:
        """Returns the covariance before any reading, with each state divided by its span."""
        sources = dict.fromkeys(source for each in self.states for source in each.first_error)
        factor = np.array(
            [
                [each.first_error.get(name, 0) / each.span for name in sources]
                for each in self.states
            ]
        )
        return factor @ factor.T

    def at_reading(self, value: ca.SX) -> ca.SX:
        """Replaces the control inputs in an output with those that are being held."""
        return ca.substitute(value, self._model.u, self._held)

    def _declared(self, name: str, update: ca.SX, noise: float) -> FilterState:
        low, high = self._model.problem.ranges[name]
        return FilterState(
            self._model.scope[name],
            update,
            centre=(low + high) / 2,
            span=high - low,
            noise=max(noise, _MIN_NOISE * (high - low)),
            first_error={name: _UNIFORM * (high - low)},
        )

    def _add_copy(
        self, source: ca.SX, *, centre: float, span: float, first_error: dict[str, float]
    ) -> ca.SX:
        """Adds a state that holds the value which `source` had one sample earlier."""
        symbol = ca.SX.sym(f"copy{len(self.states)}")
        self.states.append(
            FilterState(symbol, source, centre, span, _COPY_NOISE * span, first_error)
        )
        return symbol

    def _whole_sample(self, x_next: ca.SX) -> ca.SX:
        """Joins the substeps into one, since a delayed reading moves on only once in a sample."""
        model = self._model
        substep, x = model.function("substep", x_next), model.x
        for _ in range(self.substeps):
            x = substep(x, model.u, model.p)
        self.substeps = 1
        return x

    def _add_held_inputs(self, outputs: ca.SX) -> ca.SX:
        """Returns the inputs that are held at a reading. One that x* lacks becomes a state.

        Such a state is unknown at the first sample, and exact from then on.
        """
        model, scaling = self._model, self._mpc.scaling
        held, sources = ca.SX(model.u), next_held_inputs(model)
        for i, name in enumerate(held_inputs(model)):
            if name in self.known:
                held[i] = self.known[name]
            elif ca.depends_on(outputs, model.u[i]):
                span = 2 * scaling.u_scale[i]
                held[i] = self._add_copy(
                    sources[i],
                    centre=scaling.u_centre[i],
                    span=span,
                    first_error={name: _UNIFORM * span},
                )
        return held

    def _add_delay(self, sensor: int, value: ca.SX, delay: int) -> ca.SX:
        """Returns a sensor's reading, which is the end of a shift register of `delay` states.

        At the start, an old reading is taken to be the present one, give or take what the plant
        typically moves in that time. The first reading therefore tells of the present state.
        """
        reading, span = self.at_reading(value), self._spans[sensor]
        if not delay:
            return reading
        centre, present = self._linear_fit(sensor)
        speed = self._typical_change(value, otherwise=span)
        for age in range(1, delay + 1):
            # Half of the movement's variance is a steady drift, which all ages share.
            moved = np.clip(age * speed, _MIN_NOISE * span, _UNIFORM * span) / np.sqrt(2)
            error = present | {f"drift {sensor}": moved, f"change {sensor} {age}": moved}
            reading = self._add_copy(reading, centre=centre, span=span, first_error=error)
        return reading

    def _linear_fit(self, sensor: int) -> tuple[float, dict[str, float]]:
        """Returns the mean of a reading over the sampling box, and its `first_error`."""
        problem, (x, _, p) = self._model.problem, self._mpc.scaling.probes
        columns = [problem.point.index(name) for name in self._unknown]
        box = self._model.box[:, columns]
        errors = (np.hstack([x, p])[:, columns] - box.mean(axis=0)) / (_UNIFORM * np.ptp(box, 0))
        regressors = np.column_stack([np.ones(len(x)), errors])
        fit = np.linalg.lstsq(regressors, self.probed[:, sensor])[0]
        rest = np.std(self.probed[:, sensor] - regressors @ fit)
        return fit[0], dict(zip(self._unknown, fit[1:], strict=True)) | {f"rest {sensor}": rest}

    def _typical_change(self, value: ca.SX, otherwise: float) -> float:
        """Returns the root mean square of a quantity's change over one sample."""
        function, (x, u, p) = self._model.function("value", value), self._mpc.scaling.probes
        change = rowwise(function, Plant(self._model)(x, u, p), u, p) - rowwise(function, x, u, p)
        change = change[np.isfinite(change)]
        return float(np.sqrt(np.mean(change**2))) if change.size else otherwise

    def _add_bias(self, bias: Bias, every: np.ndarray, time_constant: int) -> ca.SX:
        """Adds a bias as a random walk.

        Seen in white noise of the standard deviation sigma, a walk with steps of sigma / T is
        followed with the time constant T, and with an error of sigma / sqrt(T).
        """
        process_noise = np.array([each.noise for each in self.states[: self._model.n_own]])
        sigma = np.hypot(
            np.linalg.norm(bias.sensor_weights * self.sensor_noise * np.sqrt(every)),
            np.linalg.norm(bias.state_weights * process_noise),
        )
        symbol = ca.SX.sym(f"bias{len(self.states)}")
        span = 1 / np.abs(bias.direction / self._spans).max()
        self.states.append(
            FilterState(
                symbol,
                update=symbol,
                centre=0.0,
                span=span,
                noise=sigma / time_constant,
                first_error={f"bias {len(self.states)}": sigma / np.sqrt(time_constant)},
            )
        )
        return symbol
