"""The plant's sensors in a simulation, with the input that they see, their delays and rates."""

from copy import copy

import numpy as np

from manifold_mpc.config.output_feedback import OutputFeedbackSettings
from manifold_mpc.config.variables import earlier
from manifold_mpc.model.model import Model
from manifold_mpc.model.sensors import held_inputs, next_held_inputs, sensors_of
from manifold_mpc.symbolic.batch import batch


class SensorModel:
    """The sensors of a plant, whose parameters may include uncertain constants."""

    def __init__(self, plant: Model, settings: OutputFeedbackSettings) -> None:
        names, arguments = list(sensors_of(plant, settings)), [plant.x, plant.u, plant.p]
        sensors = [settings.sensor(name) for name in names]
        self.noise = np.array([sensor.noise for sensor in sensors])
        self.delay = np.array([sensor.delay for sensor in sensors])
        self.every = np.array([sensor.every for sensor in sensors])
        self.values = batch(arguments, *[plant.scope[name] for name in names])
        """Maps the state, the held inputs and the parameters to the measured quantities."""
        self.next_held = batch(arguments, next_held_inputs(plant))
        """Maps the state, the applied inputs and the parameters to the inputs held next."""


def first_held_inputs(model: Model, points: np.ndarray) -> np.ndarray:
    """Returns the inputs that are held when runs begin at these points.

    The oldest past input that a point contains is taken to have been held before, too. Without any,
    the input is the one nearest to zero, as the controller assumes.
    """
    problem = model.problem
    held = np.tile(model.idle_input, (len(points), 1))
    for i, (name, wanted) in enumerate(zip(problem.inputs, held_inputs(model), strict=True)):
        for each in (earlier(name, problem.depths[name] or 1), wanted):
            if each in problem.point:
                held[:, i] = points[:, problem.point.index(each)]
    return held


class Readings:
    """The noise-free readings of a batch of runs. Call `read`, then `record_input`, in each step.

    Before a run begins, each measured quantity has had its first value.
    """

    def __init__(self, sensors: SensorModel, held: np.ndarray, phases: np.ndarray) -> None:
        """A slow sensor reads whenever a run's phase plus the step is a multiple of its `every`."""
        self._sensors, self._held, self._clock = sensors, held, phases
        self._recent = np.empty((len(held), 0, len(sensors.delay)))  # the newest first

    def take(self, rows: np.ndarray) -> "Readings":
        """Returns the readings of some of the runs."""
        part = copy(self)
        vars(part).update({name: vars(self)[name][rows] for name in ("_held", "_clock", "_recent")})
        return part

    def read(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Returns what arrives at this sample, with NaN for a slow sensor that is not due."""
        sensors = self._sensors
        now = sensors.values(x, self._held, p)[:, None]
        if self._recent.size:
            self._recent = np.concatenate([now, self._recent[:, :-1]], axis=1)
        else:
            self._recent = np.repeat(now, sensors.delay.max() + 1, axis=1)
        arriving = self._recent[:, sensors.delay, np.arange(len(sensors.delay))]
        return np.where(self._clock[:, None] % sensors.every == 0, arriving, np.nan)

    def record_input(self, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> None:
        """Ends the sample, in which `u` is applied at the state `x`."""
        self._held, self._clock = self._sensors.next_held(x, u, p), self._clock + 1
