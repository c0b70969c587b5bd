"""Simulating the output-feedback loop of sensors, estimator and controller, with model mismatch."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from manifold_mpc.config.output_feedback import OutputFeedbackSettings
from manifold_mpc.config.problem import Problem
from manifold_mpc.model.model import Model
from manifold_mpc.model.plant import Plant
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.runtime.interface import wrapped
from manifold_mpc.runtime.memory import reference_indices
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.feedback_laws import FeedbackLaw
from manifold_mpc.simulation.runs import Trajectory, rounded_to_float32
from manifold_mpc.simulation.sensors import Readings, SensorModel, first_held_inputs
from manifold_mpc.simulation.tuning import DIVERGENCE, SIMULATION

_FIRST_SPECIFIED = 2**50  # above the number of any random run


@dataclass(frozen=True)
class _SpecifiedRun:
    point: np.ndarray
    set_points: np.ndarray
    constants: np.ndarray
    noise_number: int


@dataclass(frozen=True)
class RunConditions:
    """Identifies some runs. A run's initial state, set points and noise follow from its number.

    A run with a negative number starts where the MPC is infeasible with the model's constants.
    The numbers that `RobustSimulator.specify` gives out stand for the conditions that it was given.
    """

    numbers: np.ndarray
    constants: np.ndarray
    """The values of the uncertain constants in each run."""

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, rows: np.ndarray | slice) -> "RunConditions":
        """Returns these runs only."""
        return RunConditions(self.numbers[rows], self.constants[rows])

    def __add__(self, other: "RunConditions") -> "RunConditions":
        numbers = np.append(self.numbers, other.numbers)
        return RunConditions(numbers, np.vstack([self.constants, other.constants]))


class RobustSimulator:
    """The plant with uncertain constants, its sensors, and the random conditions of its runs."""

    def __init__(
        self,
        model: Model,
        settings: OutputFeedbackSettings,
        plant_problem: Problem,
        noise: np.ndarray,
        initial_states: np.ndarray,
        hold: int,
        seed: int,
        warm_up: int = 0,
        infeasible_states: np.ndarray | None = None,
    ) -> None:
        """`noise` is the process noise, and each set point lasts `hold` steps.

        The controller takes over after `warm_up` samples of manual control.
        """
        self.model, self.settings, self.noise, self.hold = model, settings, noise, hold
        self.steps = hold * (1 + settings.set_point_changes)
        self.initial_states, self._seed = initial_states, seed
        self.infeasible_states = (
            initial_states[:0] if infeasible_states is None else infeasible_states
        )
        self.warm_up = warm_up
        self.noise_factor = 1.0
        """It multiplies the process noise and the measurement noise."""
        self._specified: dict[int, _SpecifiedRun] = {}
        self.plant_model = plant = Model(plant_problem)
        self.plant, self.sensors = Plant(plant), SensorModel(plant, settings)

    @property
    def nominal_constants(self) -> np.ndarray:
        """The model's values of the uncertain constants."""
        return np.array([float(self.model.scope[name]) for name in self.settings.uncertain])

    def draw(self, numbers: np.ndarray) -> RunConditions:
        """Draws the uncertain constants of the runs with these numbers."""
        low, high = np.reshape(list(self.settings.uncertain.values()), (-1, 2)).T
        ends = SIMULATION.constant_draws
        shares = [self.generator(k, "constants").uniform(*ends, len(low)) for k in numbers]
        table = np.clip(shares, 0, 1).reshape(len(numbers), len(low))
        return self._with_specified(numbers, low + (high - low) * table)

    def specify(
        self, points: np.ndarray, set_points: np.ndarray, constants: np.ndarray, noise_number: int
    ) -> RunConditions:
        """Returns new runs with these conditions, and with the noise of the run `noise_number`."""
        numbers = _FIRST_SPECIFIED + len(self._specified) + np.arange(len(points))
        for row, number in enumerate(numbers.tolist()):
            run = _SpecifiedRun(points[row], set_points[row], constants[row], noise_number)
            self._specified[number] = run
        return RunConditions(numbers, constants)

    def is_specified(self, numbers: np.ndarray) -> np.ndarray:
        """Tells which of these runs are not random."""
        return numbers >= _FIRST_SPECIFIED

    def noise_numbers(self, numbers: np.ndarray) -> np.ndarray:
        """Returns the numbers from which these runs' noise follows."""
        return np.array([self._noise_number(each) for each in numbers.tolist()], int)

    def at_corners(self, numbers: np.ndarray) -> RunConditions:
        """Returns runs with every uncertain constant at an end of its range.

        Consecutive numbers take the corners in turn, or random ones if there are too many.
        """
        low, high = np.reshape(list(self.settings.uncertain.values()), (-1, 2)).T
        if len(low) <= SIMULATION.max_enumerated_constants:
            is_high = (numbers[:, None] >> np.arange(len(low))) & 1
        else:
            is_high = np.array(
                [self.generator(k, "corner").integers(2, size=len(low)) for k in numbers]
            )
        is_high = is_high.reshape(len(numbers), len(low))
        return RunConditions(numbers, np.asarray(np.where(is_high, high, low)))

    def changed(
        self,
        *,
        warm_up: int | None = None,
        noise_factor: float = 1,
        initial_states: np.ndarray | None = None,
    ) -> "RobustSimulator":
        """Returns a simulator with another warm-up, with scaled noise, or from other states."""
        other = copy(self)
        other.warm_up = self.warm_up if warm_up is None else warm_up
        other.noise_factor = noise_factor
        other.initial_states = self.initial_states if initial_states is None else initial_states
        return other

    def conditions(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns a run's initial point, and its references and parameters for each set point."""
        if specified := self._specified.get(number):
            return specified.point, specified.set_points
        states = self.initial_states if number >= 0 else self.infeasible_states
        start = states[number % len(states)]
        others = self.generator(number, "set points").choice(
            self.initial_states, self.settings.set_point_changes
        )
        p = self.model.split(np.vstack([start, others]))[1]
        count = len(self.model.problem.references)
        p[:, count:] = p[0, count:]
        return start, p

    def noise_samples(self, number: int, sensors: int, warming_up: bool = False) -> np.ndarray:
        """Returns standard normal numbers for each step: for the states, then for the sensors."""
        rng = self.generator(number, "warm-up noise" if warming_up else "noise")
        steps = self.warm_up if warming_up else self.steps
        return np.hstack([rng.standard_normal((steps, n)) for n in (self.model.n_x, sensors)])

    def manual_inputs(self, conditions: RunConditions, points: np.ndarray) -> np.ndarray:
        """Returns the control input that each run holds during its warm-up.

        That is the first of a few random ones which leaves the states within their sampled ranges,
        or else the one that comes nearest. The previous input, if there is one, is tried first.
        """
        model, count = self.model, SIMULATION.manual_inputs
        typical = Scaling(model).probes[1]
        inputs = np.array(
            [self.generator(k, "manual input").choice(typical, count) for k in conditions.numbers]
        )
        x, p, last = model.split(points)
        if model.problem.previous_input:
            inputs[:, 0] = last
        x, p = (np.repeat(v, count, axis=0) for v in (x, np.hstack([p, conditions.constants])))
        for _ in range(self.warm_up):
            alive = (np.abs(x) < DIVERGENCE.magnitude).all(axis=1)
            x[alive] = self.plant(x[alive], inputs.reshape(len(x), -1)[alive], p[alive])
        low, high = model.box[:, : model.n_x]
        outside = np.where(model.periods > 0, 0, np.maximum(low - x, x - high) / (high - low))
        distance = np.nan_to_num(outside.max(axis=1).clip(min=0), nan=np.inf).reshape(-1, count)
        return inputs[np.arange(len(points)), distance.argmin(axis=1)]

    def generator(self, number: int, use: str) -> np.random.Generator:
        """Returns the random generator of one run, for one use."""
        return generator(self._seed, self._noise_number(int(number)), use)

    def _noise_number(self, number: int) -> int:
        return self._specified[number].noise_number if number in self._specified else number

    def _with_specified(self, numbers: np.ndarray, constants: np.ndarray) -> RunConditions:
        for row in np.flatnonzero(self.is_specified(numbers)):
            constants[row] = self._specified[numbers[row]].constants
        return RunConditions(numbers, constants)


@dataclass(frozen=True)
class Segment:
    """Consecutive steps of a batch of runs. They are NaN once a run is given up."""

    start: np.ndarray
    references: np.ndarray
    """(runs, steps, n): the references and parameters, then the uncertain constants."""
    trajectory: Trajectory
    measured: np.ndarray
    """(runs, steps, n): the measurements, then the references that were passed."""
    x_star: np.ndarray
    """(runs, steps, n_x*)."""
    estimated: np.ndarray
    """(runs, steps, n): the MPC's point, as estimated."""


class RobustBatch:
    """A batch of runs in progress, which is simulated one segment at a time.

    Any warm-up is over once the batch is made.
    """

    def __init__(
        self, simulator: RobustSimulator, conditions: RunConditions, feedback: FeedbackLaw
    ) -> None:
        self._simulator, self._conditions, self._feedback = simulator, conditions, feedback
        points, p = zip(*map(simulator.conditions, conditions.numbers), strict=True)
        self._points, self.set_points = np.array(points), np.array(p)
        self._law = feedback.begin(len(conditions))
        self.runs = np.arange(len(conditions))
        interface = feedback.interface
        self._memory = feedback.memory(len(conditions))
        self._reference_columns = np.array(feedback.view.appended, int)[
            reference_indices(interface, feedback.estimator)
        ]
        places = feedback.view.appended[interface.signals :]
        for (i, lag), place in zip(interface.past_inputs, places, strict=True):
            self._memory.past[:, lag - 1, i] = self._points[:, place]
        held = first_held_inputs(simulator.model, self._points)
        self._readings = Readings(
            simulator.sensors, held, phases=simulator.noise_numbers(conditions.numbers)
        )
        self.warm_up: Segment | None = None
        if simulator.warm_up:
            references = np.repeat(self.set_points[:, :1], simulator.warm_up, axis=1)
            manual = simulator.manual_inputs(conditions, self._points)
            self.warm_up = self._simulate(references, self._noise(warming_up=True), manual)

    @property
    def points(self) -> np.ndarray:
        """The true points of the runs that are in progress."""
        return self._points

    def keep(self, rows: np.ndarray) -> None:
        """Goes on with only these of the runs that are in progress."""
        self._points, self.runs = self._points[rows], self.runs[rows]
        self._memory, self._readings = self._memory.take(rows), self._readings.take(rows)

    def noisy(self) -> Segment:
        """Simulates the first part of the runs, with noise and all changes of set point."""
        references = np.repeat(self.set_points, self._simulator.hold, axis=1)
        return self._simulate(references, self._noise())

    def noise_free(self, steps: int) -> Segment:
        """Simulates further steps at the last set points, without noise."""
        return self._simulate(np.repeat(self.set_points[self.runs, -1:], steps, axis=1), None)

    def _noise(self, warming_up: bool = False) -> np.ndarray:
        simulator, feedback = self._simulator, self._feedback
        levels = simulator.sensors.noise if feedback.estimator else feedback.view.noise
        numbers = self._conditions.numbers
        samples = np.array([simulator.noise_samples(k, len(levels), warming_up) for k in numbers])
        return simulator.noise_factor * np.append(simulator.noise, levels) * samples

    def _simulate(
        self, references: np.ndarray, noise: np.ndarray | None, manual: np.ndarray | None = None
    ) -> Segment:
        """With `manual` inputs, the loop only follows the plant."""
        simulator, model, feedback = self._simulator, self._simulator.model, self._feedback
        constants = self._conditions.constants[self.runs]
        start = points = self._points
        far = DIVERGENCE.distance * np.ptp(model.box[:, : model.n_x], axis=0)
        records = []
        for step in range(references.shape[1]):
            x, _, last = model.split(points)
            p = references[:, step]
            points = model.join(x, p, last)
            plant_p = np.hstack([p, constants])
            y = (
                self._readings.read(x, plant_p)
                if feedback.estimator
                else feedback.view.measure(points)
            )
            y = y if noise is None else y + noise[:, step, model.n_x :]
            if feedback.estimator:  # a sensor of an angle wraps
                y = wrapped(y, np.outer([-0.5, 1], feedback.estimator.periods))
            y = rounded_to_float32(y)
            given = rounded_to_float32(points[:, self._reference_columns])
            x_star = self._memory.update(y, given, integrating=manual is None)
            u, x_next = np.full((len(x), model.n_u), np.nan), np.full(x.shape, np.nan)
            if (alive := (np.abs(np.hstack([x, x_star])) < DIVERGENCE.magnitude).all(axis=1)).any():
                runs = self.runs[alive]
                u[alive] = self._law(x_star[alive], runs) if manual is None else manual[runs]
            if (alive := np.isfinite(u).all(axis=1)).any():
                x_next[alive] = simulator.plant(x[alive], u[alive], plant_p[alive])
            if noise is not None:
                x_next += noise[:, step, : model.n_x]
            near = model.periods.astype(bool) | (abs(x_next - model.box[0, : model.n_x]) < far)
            x_next[~near.all(axis=1)] = np.nan
            self._memory.record_input(u)
            self._readings.record_input(x, u, plant_p)
            records.append(
                (x_next, u, np.hstack([y, given]), x_star, self._estimated_points(points, x_star))
            )
            points = model.join(x_next, p, u)
        self._points = points
        x_next, u, measured, x_star, estimated = (
            np.stack(v, 1) for v in zip(*records, strict=True)
        )
        x = np.concatenate([start[:, None, : model.n_x], x_next], axis=1)
        constants = np.repeat(constants[:, None], references.shape[1], axis=1)
        references = np.concatenate([references, constants], axis=2)
        return Segment(start, references, Trajectory(x, u), measured, x_star, estimated)

    def _estimated_points(self, points: np.ndarray, x_star: np.ndarray) -> np.ndarray:
        if not self._feedback.estimator:
            return points
        estimated, model = points.copy(), self._simulator.model
        states, s = list(model.problem.states), self._memory.s
        ranges = self._feedback.estimator_ranges or dict(zip(states, model.box.T, strict=False))
        for i, (name, (low, high)) in enumerate(ranges.items()):
            if name in model.problem.states:
                estimated[:, states.index(name)] = (low + high) / 2 + (high - low) * s[:, i]
        estimated[:, self._feedback.view.appended] = x_star[
            :, self._feedback.interface.n_observed :
        ]
        return estimated
