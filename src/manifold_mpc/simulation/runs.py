"""Closed-loop runs on the accurately integrated plant."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np

from manifold_mpc.config.variables import ahead
from manifold_mpc.files import Record, read_arrays, write_arrays
from manifold_mpc.model.model import Model
from manifold_mpc.model.plant import Plant
from manifold_mpc.progress import progress

# Points (runs, n) -> moves (runs, n_u). It is called once a step, and may keep state.
Law = Callable[[np.ndarray], np.ndarray]

GONE = 1e4  # ranges from the box, at which a run is given up


def rounded_to_float32(values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return values.astype(np.float32).astype(float)


@dataclass(frozen=True)
class SimulationConditions:
    """All that is drawn beforehand, so that every controller meets the same conditions."""

    initial_states: np.ndarray
    """(runs, n): points."""
    references: np.ndarray
    """(runs, steps, n_p)."""
    noise: np.ndarray
    """(runs, steps, n_x), added to the state after each step."""


@dataclass(frozen=True)
class Trajectory:
    """NaN from where a run could not be continued."""

    x: np.ndarray
    """(runs, steps + 1, n_x)."""
    u: np.ndarray
    """(runs, steps, n_u)."""

    def take(self, runs: np.ndarray | slice) -> "Trajectory":
        return Trajectory(self.x[runs], self.u[runs])

    def with_length(self, steps: int) -> "Trajectory":
        """Cut short, or continued at rest."""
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
        parts = [trajectory.with_length(steps) for trajectory in trajectories]
        return Trajectory(
            np.vstack([part.x for part in parts]), np.vstack([part.u for part in parts])
        )


@dataclass(frozen=True)
class ScoringBaseline:
    """Runs, and what the implicit MPC made of them."""

    conditions: SimulationConditions
    trajectory: Trajectory
    statistics: Record

    def save(self, path: Path) -> None:
        write_arrays(path, self.statistics, asdict(self.conditions) | asdict(self.trajectory))

    @classmethod
    def load(cls, *paths: Path) -> "ScoringBaseline":
        """Several files are joined; the statistics are the first's."""
        parts = [read_arrays(path) for path in paths]
        runs, trajectory = (
            [np.concatenate([arrays[field.name] for _, arrays in parts]) for field in fields(kind)]
            for kind in (SimulationConditions, Trajectory)
        )
        return cls(SimulationConditions(*runs), Trajectory(*trajectory), parts[0][0])


def tracking_conditions(
    model: Model, start: Mapping[str, float], courses: Mapping[str, np.ndarray], noise: np.ndarray
) -> SimulationConditions:
    """One run. `courses` has each reference's value at each step, and the last one stays."""
    problem, known, steps = model.problem, dict(start), len(noise)
    references = np.empty((1, steps, model.n_p))
    for i, (name, signal) in enumerate(problem.signals.items()):
        values = np.take(courses[name], np.arange(steps + signal.preview), mode="clip")
        references[0, :, i] = values[signal.preview :]
        known |= {ahead(name, k): values[k] for k in range(signal.preview + 1)}
    point = [known.get(name, np.mean(problem.ranges[name])) for name in problem.point]
    return SimulationConditions(np.array([point]), references, noise[None])


def simulate(model: Model, runs: SimulationConditions, law: Law) -> Trajectory:
    plant, (count, steps, _) = Plant(model), runs.noise.shape
    x, _, last = model.split(runs.initial_states.copy())
    states = np.full((count, steps + 1, model.n_x), np.nan)
    moves = np.full((count, steps, model.n_u), np.nan)
    states[:, 0], alive = x, np.ones(count, bool)
    for step in progress(range(steps), "closed-loop steps"):
        p = runs.references[:, step]
        u = law(model.join(x, p, last))  # a run that has ended stays at its last state
        alive &= np.isfinite(u).all(axis=1)
        moves[alive, step] = u[alive]
        states[alive, step + 1] = plant(x[alive], u[alive], p[alive]) + runs.noise[alive, step]
        alive &= (np.abs(states[:, step + 1]) < 1e30).all(axis=1)
        x[alive] = states[alive, step + 1]
        last = np.where(np.isfinite(u), u, 0.0)
    return Trajectory(states, moves)


def per_run(laws: Sequence[Callable[[np.ndarray], np.ndarray]]) -> Law:
    """One law for each run, for laws that take a single point."""
    return lambda points: np.array([law(point) for law, point in zip(laws, points, strict=True)])
