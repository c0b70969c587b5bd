"""What the sensors read: the control inputs that are held at a reading, and the linearized plant.

A sensor is read just before the new control input is applied. It therefore sees the input that
acted on the plant at the end of the last sampling interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import floor

import casadi as ca
import numpy as np

from manifold_mpc.config.output_feedback import OutputFeedbackSettings
from manifold_mpc.config.variables import earlier
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.model import Model
from manifold_mpc.model.scaling import Scaling

_PROBES = 64


def sensors_of(model: Model, settings: OutputFeedbackSettings) -> dict[str, float]:
    """Returns the sensors with their noise levels. By default all states are measured exactly."""
    return {name: settings.sensor(name).noise for name in settings.sensors or model.problem.states}


def held_inputs(model: Model) -> list[str]:
    """Returns the name of each past input that a reading sees. x* need not contain it."""
    return [earlier(name, floor(each.delay) + 1) for name, each in model.problem.inputs.items()]


def next_held_inputs(model: Model) -> ca.SX:
    """Returns the inputs that the next reading will see, in terms of this sample's variables."""
    inputs = model.problem.inputs.items()
    return ca.vertcat(*[model.scope[earlier(name, floor(each.delay))] for name, each in inputs])


def gradients(model: Model, values: Sequence[ca.SX], names: Sequence[str]) -> np.ndarray:
    """Returns the Jacobian (points, values, names) at random points where it is finite.

    Each variable in `names` is measured in the width of its sampling range.
    """
    variables = ca.vertcat(*[model.scope[name] for name in names])
    jacobian = ca.jacobian(ca.vertcat(*values), variables)
    probes = [part[:_PROBES] for part in Scaling(model).probes]
    tables = rowwise(model.function("jacobian", ca.vec(jacobian.T)), *probes)
    tables = tables[np.isfinite(tables).all(axis=1)].reshape(-1, len(values), len(names))
    return tables * _widths(model, names)


@dataclass(frozen=True)
class Linearization:
    """The plant at one point. Its variables are the states, then the estimated parameters.

    Each variable is measured in the width of its sampling range, and time in samples.
    """

    change: np.ndarray
    """The square matrix that gives the time derivative if `continuous`, and else the increment."""
    sensed: np.ndarray
    """(sensors, variables): the Jacobian of the readings."""
    continuous: bool

    def transition(self) -> np.ndarray:
        """Returns the state transition matrix over one sample."""
        from scipy.linalg import expm  # SciPy is slow to import

        return expm(self.change) if self.continuous else np.eye(len(self.change)) + self.change


def linearizations(model: Model, settings: OutputFeedbackSettings) -> list[Linearization]:
    """Linearizes the plant and its sensors at random points of the sampling box."""
    problem, n = model.problem, model.n_own
    sensors, estimated = sensors_of(model, settings), settings.estimate
    names = [*problem.states, *estimated]
    values = [*model.updates[:n], *[model.scope[name] for name in sensors]]
    widths, found = _widths(model, names), []
    for table in gradients(model, values, names):
        change = table[:n] / widths[:n, None]
        change = change * (problem.dt or 1) if problem.ode else change - np.eye(n, len(names))
        change = np.pad(change, [(0, len(estimated)), (0, 0)])
        found.append(Linearization(change, sensed=table[n:], continuous=bool(problem.ode)))
    return found


def unit_rows(matrix: np.ndarray) -> np.ndarray:
    """Scales each row to the length one. A row of zeros stays."""
    return matrix / np.maximum(np.linalg.norm(matrix, axis=-1, keepdims=True), 1e-300)


def _widths(model: Model, names: Sequence[str]) -> np.ndarray:
    ranges = model.problem.ranges
    return np.ptp([ranges[name] for name in names], axis=1)
