"""Closed-loop simulation of any control law, on the accurately integrated model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np

from manifold_mpc.config.variables import ahead
from manifold_mpc.files import Record, read_arrays, write_arrays
from manifold_mpc.model.model import Model
from manifold_mpc.model.plant import Plant
from manifold_mpc.progress import progress
from manifold_mpc.simulation.tuning import DIVERGENCE

# It maps points (runs, n) to control inputs (runs, n_u). It is called once a step, and may keep
# an internal state.
Law = Callable[[np.ndarray], np.ndarray]


def rounded_to_float32(values: np.ndarray) -> np.ndarray:
    """Rounds values as passing them to the C code does."""
    with np.errstate(all="ignore"):
        return values.astype(np.float32).astype(float)


@dataclass(frozen=True)
class SimulationConditions:
    """What is drawn before a simulation, so that every controller meets the same conditions."""

    initial_states: np.ndarray
    """(runs, n): points."""
    references: np.ndarray
    """(runs, steps, n_p)."""
    noise: np.ndarray
    """(runs, steps, n_x), added to the state after each step."""


@dataclass(frozen=True)
class Trajectory:
    """The states and control inputs of a batch of runs. They are NaN once a run is given up."""

    x: np.ndarray
    """(runs, steps + 1, n_x)."""
    u: np.ndarray
    """(runs, steps, n_u)."""

    def take(self, runs: np.ndarray | slice) -> "Trajectory":
        """Returns these runs only."""
        return Trajectory(self.x[runs], self.u[runs])

    def with_length(self, steps: int) -> "Trajectory":
        """Cuts the runs short, or continues them at their last state and control input."""
        at = np.arange(steps + 1)
        last = self.u.shape[1]
        return Trajectory(self.x[:, np.minimum(at, last)], self.u[:, np.minimum(at[:-1], last - 1)])

    @staticmethod
    def in_sequence(parts: Sequence["Trajectory"]) -> "Trajectory":
        """Joins parts of the same runs, each of which begins where the one before ends."""
        x = [parts[0].x[:, :1], *[part.x[:, 1:] for part in parts]]
        return Trajectory(np.hstack(x), np.hstack([part.u for part in parts]))

    @staticmethod
    def joined(trajectories: Sequence["Trajectory"], steps: int) -> "Trajectory":
        """Returns the runs of all `trajectories` as one batch of `steps` steps."""
        parts = [trajectory.with_length(steps) for trajectory in trajectories]
        return Trajectory(
            np.vstack([part.x for part in parts]), np.vstack([part.u for part in parts])
        )


@dataclass(frozen=True)
class RunStatistics:
    """What is kept of a batch of noise-free runs, with one row a run, in the config's units."""

    cost: np.ndarray
    horizon_cost: np.ndarray
    """The cost of the first N steps, terminal cost included."""
    average_cost: np.ndarray
    """The average stage cost in the second half, if the evaluator `averages`, and else zero."""
    peak_excess: np.ndarray
    """(runs, constraints): the largest value of each constraint function, negative if it holds."""
    tail_motion: np.ndarray
    motion: np.ndarray
    """(runs, n_x): how far each state moves over the tail of the run, and over all of it."""
    final_state: np.ndarray
    work: float
    """The operations that the whole batch took, by `WorkEstimates`."""


@dataclass(frozen=True)
class ScoringBaseline:
    """The MPC's runs against which controllers are scored and ranked. No verdict uses them."""

    conditions: SimulationConditions
    trajectory: Trajectory
    statistics: Record

    def save(self, path: Path) -> None:
        """Writes the runs and the solver's statistics to one file."""
        write_arrays(path, self.statistics, asdict(self.conditions) | asdict(self.trajectory))

    @classmethod
    def load(cls, *paths: Path) -> "ScoringBaseline":
        """Reads and joins the runs of several files. The statistics are those of the first."""
        parts = [read_arrays(path) for path in paths]
        conditions, trajectory = (
            [np.concatenate([arrays[field.name] for _, arrays in parts]) for field in fields(kind)]
            for kind in (SimulationConditions, Trajectory)
        )
        return cls(SimulationConditions(*conditions), Trajectory(*trajectory), parts[0][0])


def tracking_conditions(
    model: Model,
    start: Mapping[str, float],
    references: Mapping[str, np.ndarray],
    noise: np.ndarray,
) -> SimulationConditions:
    """Returns the conditions of one run, from each reference's value at each step.

    A reference keeps its last value once the given ones are used up. A tunable constant that is not
    among them has its default.
    """
    problem, steps = model.problem, len(noise)
    known = dict(start)
    references = {k: np.array([v]) for k, v in problem.default_tuning.items()} | dict(references)
    p = np.empty((1, steps, model.n_p))
    for i, (name, signal) in enumerate(problem.signals.items()):
        values = np.take(references[name], np.arange(steps + signal.preview), mode="clip")
        p[0, :, i] = values[signal.preview :]
        known |= {ahead(name, k): values[k] for k in range(signal.preview + 1)}
    point = [known.get(name, np.mean(problem.ranges[name])) for name in problem.point]
    return SimulationConditions(model.with_allowed_inputs(np.array([point])), p, noise[None])


def simulate(model: Model, conditions: SimulationConditions, law: Law) -> Trajectory:
    """Simulates the closed loop of `law` and the model in each of the conditions."""
    plant = Plant(model)
    count, steps, _ = conditions.noise.shape
    x, _, last = model.split(conditions.initial_states.copy())
    states = np.full((count, steps + 1, model.n_x), np.nan)
    inputs = np.full((count, steps, model.n_u), np.nan)
    states[:, 0], alive = x, np.ones(count, bool)
    for step in progress(range(steps), "closed-loop steps"):
        p = conditions.references[:, step]
        u = law(model.join(x, p, last))  # a run that has ended stays at its last state
        alive &= np.isfinite(u).all(axis=1)
        inputs[alive, step] = u[alive]
        states[alive, step + 1] = (
            plant(x[alive], u[alive], p[alive]) + conditions.noise[alive, step]
        )
        alive &= (np.abs(states[:, step + 1]) < DIVERGENCE.magnitude).all(axis=1)
        x[alive] = states[alive, step + 1]
        last = np.where(np.isfinite(u), u, 0.0)
    return Trajectory(states, inputs)


def per_run(laws: Sequence[Callable[[np.ndarray], np.ndarray]]) -> Law:
    """Combines laws that each take a single point into a law for a batch, with one a run."""
    return lambda points: np.array([law(point) for law, point in zip(laws, points, strict=True)])
