"""Runs of the whole chain: sensors, estimator and controller, on a plant that is not the model."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.config.output_feedback import OutputFeedbackSettings
from manifold_mpc.config.problem import Problem
from manifold_mpc.model.checks.observability import sensors_of
from manifold_mpc.model.model import Model
from manifold_mpc.model.plant import Plant
from manifold_mpc.runtime.interface import wrapped
from manifold_mpc.runtime.memory import Memory, reference_indices
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.feedback_laws import FeedbackLaw
from manifold_mpc.simulation.runs import GONE, Trajectory, rounded_to_float32
from manifold_mpc.symbolic.batch import batch


@dataclass(frozen=True)
class RunConditions:
    """A run's start, set points and noise follow from its number."""

    numbers: np.ndarray
    constants: np.ndarray
    """The true plant's."""

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, rows: np.ndarray | slice) -> "RunConditions":
        return RunConditions(self.numbers[rows], self.constants[rows])

    def __add__(self, other: "RunConditions") -> "RunConditions":
        numbers = np.append(self.numbers, other.numbers)
        return RunConditions(numbers, np.vstack([self.constants, other.constants]))


class RobustSimulator:
    def __init__(
        self,
        model: Model,
        rig: OutputFeedbackSettings,
        true: Problem,
        noise: np.ndarray,
        initial_states: np.ndarray,
        hold: int,
        seed: int,
    ) -> None:
        """`noise` is on the states. `starts` are feasible; a set point lasts `hold` steps."""
        self.model, self.settings, self.noise, self.hold = model, rig, noise, hold
        self.steps = hold * (1 + rig.set_point_changes)
        self._starts, self._seed, self.plant_model = initial_states, seed, (plant := Model(true))
        sensors = sensors_of(model, rig)
        self.plant, self.sensor_noise = Plant(plant), np.array(list(sensors.values()))
        self.sense = batch([plant.x, plant.p], *[plant.scope[name] for name in sensors])

    def draw(self, numbers: np.ndarray) -> RunConditions:
        """A quarter of the constants lie on an end of their range, where trouble is likeliest."""
        low, high = np.reshape(list(self.settings.uncertain.values()), (-1, 2)).T
        shares = [self._rng(k, "constants").uniform(-1 / 6, 7 / 6, len(low)) for k in numbers]
        table = np.clip(shares, 0, 1).reshape(len(numbers), len(low))
        return RunConditions(numbers, low + (high - low) * table)

    def conditions(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The start, and the references and parameters while each set point lasts."""
        start = self._starts[number % len(self._starts)]
        others = self._rng(number, "set points").choice(
            self._starts, self.settings.set_point_changes
        )
        p, count = (
            self.model.split(np.vstack([start, others]))[1],
            len(self.model.problem.references),
        )
        p[:, count:] = p[0, count:]
        return start, p

    def noise_samples(self, number: int, sensors: int) -> np.ndarray:
        """Standard normal numbers for each step: for the states, then for the sensors."""
        rng = self._rng(number, "noise")
        return np.hstack([rng.standard_normal((self.steps, n)) for n in (self.model.n_x, sensors)])

    def _rng(self, number: int, use: str) -> np.random.Generator:
        return generator(self._seed, int(number), use)


@dataclass(frozen=True)
class Segment:
    """Some steps of some runs. NaN from where a run has ended."""

    start: np.ndarray
    references: np.ndarray
    """(runs, steps, n): the true ones, then the true plant's constants."""
    trajectory: Trajectory
    measured: np.ndarray
    """(runs, steps, n): the measurements, then the references that were passed."""
    x_star: np.ndarray
    """(runs, steps, n_x*)."""
    estimated: np.ndarray
    """(runs, steps, n): the MPC's point, as the estimator has it."""


class RobustBatch:
    """A batch of runs under way."""

    def __init__(
        self, simulator: RobustSimulator, trials: RunConditions, feedback: FeedbackLaw
    ) -> None:
        self._simulator, self._trials, self._feedback = simulator, trials, feedback
        starts, p = zip(*map(simulator.conditions, trials.numbers), strict=True)
        self._points, self.set_points = np.array(starts), np.array(p)
        self._moves, self.runs = feedback.begin(len(trials)), np.arange(len(trials))
        interface = feedback.interface
        self._memory = Memory(interface, feedback.estimator, len(trials))
        self._passed = np.array(feedback.view.appended, int)[
            reference_indices(interface, feedback.estimator)
        ]
        places = feedback.view.appended[interface.signals :]
        for (i, lag), place in zip(interface.past_inputs, places, strict=True):
            self._memory.past[:, lag - 1, i] = self._points[:, place]

    def keep(self, rows: np.ndarray) -> None:
        self._points, self.runs = self._points[rows], self.runs[rows]
        self._memory = self._memory.take(rows)

    def noisy(self) -> Segment:
        simulator, feedback = self._simulator, self._feedback
        levels = simulator.sensor_noise if feedback.estimator else feedback.view.noise
        noise_samples = np.array(
            [simulator.noise_samples(number, len(levels)) for number in self._trials.numbers]
        )
        references = np.repeat(self.set_points, simulator.hold, axis=1)
        return self._go(references, noise_samples * np.append(simulator.noise, levels))

    def noise_free(self, steps: int) -> Segment:
        """On at the last set points."""
        return self._go(np.repeat(self.set_points[self.runs, -1:], steps, axis=1), None)

    def _go(self, references: np.ndarray, noise: np.ndarray | None) -> Segment:
        simulator, model, feedback = self._simulator, self._simulator.model, self._feedback
        constants, start, points = self._trials.constants[self.runs], self._points, self._points
        far, records = GONE * np.ptp(model.box[:, : model.n_x], axis=0), []
        for step in range(references.shape[1]):
            (x, _, last), p = model.split(points), references[:, step]
            points, true = model.join(x, p, last), np.hstack([p, constants])
            y = simulator.sense(x, true) if feedback.estimator else feedback.view.measure(points)
            y = y if noise is None else y + noise[:, step, model.n_x :]
            if feedback.estimator:  # a sensor of an angle wraps
                y = wrapped(y, np.outer([-0.5, 1], feedback.estimator.periods))
            y = rounded_to_float32(y)
            given = rounded_to_float32(points[:, self._passed])
            seen = self._memory.update(y, given)
            u, after = np.full((len(x), model.n_u), np.nan), np.full(x.shape, np.nan)
            if (alive := (np.abs(np.hstack([x, seen])) < 1e30).all(axis=1)).any():
                u[alive] = self._moves(seen[alive], self.runs[alive])
            if (alive := np.isfinite(u).all(axis=1)).any():
                after[alive] = simulator.plant(x[alive], u[alive], true[alive])
            after += 0 if noise is None else noise[:, step, : model.n_x]
            near = model.periods.astype(bool) | (abs(after - model.box[0, : model.n_x]) < far)
            after[~near.all(axis=1)] = np.nan
            self._memory.record_input(u)
            records.append((after, u, np.hstack([y, given]), seen, self._believed(points, seen)))
            points = model.join(after, p, u)
        self._points = points
        after, u, measured, seen, believed = (np.stack(v, 1) for v in zip(*records, strict=True))
        x = np.concatenate([start[:, None, : model.n_x], after], axis=1)
        constants = np.repeat(constants[:, None], references.shape[1], axis=1)
        references = np.concatenate([references, constants], axis=2)
        return Segment(start, references, Trajectory(x, u), measured, seen, believed)

    def _believed(self, points: np.ndarray, seen: np.ndarray) -> np.ndarray:
        if not self._feedback.estimator:
            return points
        believed, model = points.copy(), self._simulator.model
        box = model.box[:, : model.n_own]
        believed[:, : model.n_own] = box.mean(0) + np.ptp(box, 0) * self._memory.s[:, : model.n_own]
        believed[:, self._feedback.view.appended] = seen[:, self._feedback.interface.n_observed :]
        return believed
