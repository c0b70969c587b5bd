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


def as_c_gets(values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return values.astype(np.float32).astype(float)


@dataclass(frozen=True)
class Runs:
    """All that is drawn beforehand, so that every controller meets the same conditions."""

    start: np.ndarray
    """(runs, n): points."""
    references: np.ndarray
    """(runs, steps, n_p)."""
    noise: np.ndarray
    """(runs, steps, n_x), added to the state after each step."""


@dataclass(frozen=True)
class Trace:
    """NaN from where a run could not be continued."""

    x: np.ndarray
    """(runs, steps + 1, n_x)."""
    u: np.ndarray
    """(runs, steps, n_u)."""

    def take(self, runs: np.ndarray | slice) -> "Trace":
        return Trace(self.x[runs], self.u[runs])

    def lasting(self, steps: int) -> "Trace":
        """Cut short, or continued at rest."""
        at = np.arange(steps + 1)
        last = self.u.shape[1]
        return Trace(self.x[:, np.minimum(at, last)], self.u[:, np.minimum(at[:-1], last - 1)])

    @staticmethod
    def joined(traces: Sequence["Trace"], steps: int) -> "Trace":
        parts = [trace.lasting(steps) for trace in traces]
        return Trace(np.vstack([part.x for part in parts]), np.vstack([part.u for part in parts]))


@dataclass(frozen=True)
class Baseline:
    """Runs, and what the implicit MPC made of them."""

    runs: Runs
    trace: Trace
    statistics: Record

    def save(self, path: Path) -> None:
        write_arrays(path, self.statistics, asdict(self.runs) | asdict(self.trace))

    @classmethod
    def load(cls, *paths: Path) -> "Baseline":
        """Several files are joined; the statistics are the first's."""
        parts = [read_arrays(path) for path in paths]
        runs, trace = (
            [np.concatenate([arrays[field.name] for _, arrays in parts]) for field in fields(kind)]
            for kind in (Runs, Trace)
        )
        return cls(Runs(*runs), Trace(*trace), parts[0][0])


def following(
    model: Model, start: Mapping[str, float], courses: Mapping[str, np.ndarray], noise: np.ndarray
) -> Runs:
    """One run. `courses` has each reference's value at each step, and the last one stays."""
    problem, known, steps = model.problem, dict(start), len(noise)
    references = np.empty((1, steps, model.n_p))
    for i, (name, signal) in enumerate(problem.signals.items()):
        values = np.take(courses[name], np.arange(steps + signal.preview), mode="clip")
        references[0, :, i] = values[signal.preview :]
        known |= {ahead(name, k): values[k] for k in range(signal.preview + 1)}
    point = [known.get(name, np.mean(problem.ranges[name])) for name in problem.point]
    return Runs(np.array([point]), references, noise[None])


def simulate(model: Model, runs: Runs, law: Law) -> Trace:
    plant, (count, steps, _) = Plant(model), runs.noise.shape
    x, _, last = model.split(runs.start.copy())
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
    return Trace(states, moves)


def each(laws: Sequence[Callable[[np.ndarray], np.ndarray]]) -> Law:
    """One law for each run, for laws that take a single point."""
    return lambda points: np.array([law(point) for law, point in zip(laws, points, strict=True)])
