"""The policies that `auto` learns from: the system's own, and those that its rounds add."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from manifold_mpc.features.dataset import Dataset
from manifold_mpc.features.view import View
from manifold_mpc.files import Record, read_arrays, write_arrays
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.solver import Solution
from manifold_mpc.simulation.feasible_region import FeasibleRegion
from manifold_mpc.simulation.mpc_rollouts import MPCRollout
from manifold_mpc.validation.runs.test_set import SolvedStates

_MOVED = 3e-3  # of a range: a run's row that is nearer than this to the last one adds little


@dataclass(frozen=True)
class AggregatedData:
    """What one job solved. Runs are kept whole, so that a history can be made of them."""

    points: np.ndarray
    applied: np.ndarray
    step: np.ndarray
    policy: np.ndarray
    """NaN where it was not solved."""
    cost: np.ndarray
    at_steady_state: np.ndarray
    starts: np.ndarray
    feasible: np.ndarray
    """Of each of `starts`."""
    hard: np.ndarray
    """Starts from which the controller did badly."""
    revised: np.ndarray
    """Rows of the lessons so far that have a better policy now."""
    revised_policy: np.ndarray
    revised_cost: np.ndarray

    def save(self, path: Path, meta: Record) -> None:
        write_arrays(path, meta, vars(self))

    @classmethod
    def load(cls, paths: Sequence[Path]) -> list["AggregatedData"]:
        """Without the files of jobs that had nothing to do."""
        return [cls(**arrays) for path in paths if (arrays := read_arrays(path)[1])]


def aggregate(
    model: Model,
    tried: SolvedStates,
    courses: Sequence[MPCRollout],
    beside: SolvedStates,
    hard: np.ndarray | None = None,
    revised: dict[int, Solution] | None = None,
) -> AggregatedData:
    singles = np.vstack([tried.points, beside.points])
    solves = [
        *tried.solutions,
        *beside.solutions,
        *[each for course in courses for each in course.solves],
    ]
    lengths = [1] * len(singles) + [len(course.solves) for course in courses]
    at_steady_state = np.zeros(len(solves), bool)
    at_steady_state[np.cumsum(lengths, dtype=int) - 1] = [False] * len(singles) + [
        c.converged for c in courses
    ]
    shape, revised = (-1, model.horizon, model.n_u), revised or {}
    return AggregatedData(
        points=np.vstack([singles, *[course.points for course in courses]]),
        applied=np.vstack(
            [np.zeros((len(singles), model.n_u)), *[c.trajectory.u[0] for c in courses]]
        ),
        step=np.array([step for length in lengths for step in range(length)], int),
        policy=np.array([each.policy for each in solves]).reshape(shape),
        cost=np.array([each.cost for each in solves]),
        at_steady_state=at_steady_state,
        starts=tried.points,
        feasible=np.array([each.solved for each in tried.solutions], bool),
        hard=tried.points[:0] if hard is None else hard,
        revised=np.array(list(revised), int),
        revised_policy=np.array([each.policy for each in revised.values()]).reshape(shape),
        revised_cost=np.array([each.cost for each in revised.values()]),
    )


@dataclass(frozen=True)
class Demonstrations:
    points: np.ndarray
    x: np.ndarray
    policy: np.ndarray
    cost: np.ndarray
    at_steady_state: np.ndarray
    """The MPC has settled here."""

    @classmethod
    def of(cls, data: Dataset) -> "Demonstrations":
        return cls(data.points, data.x, data.policy, data.cost, np.zeros(len(data.x), bool))

    def take(self, rows: np.ndarray) -> "Demonstrations":
        return Demonstrations(*[getattr(self, field.name)[rows] for field in fields(self)])

    def near_steady_state(
        self, model: Model, starts: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Starts a hundredth to a third of the way from a rest to each of these, if in the box.

        Uniform draws rarely land there, yet a small error there is a large share of a small cost.
        """
        if not self.at_steady_state.any():
            return self.points[:0]
        points, n_x = rng.choice(self.points[self.at_steady_state], len(starts)), model.n_x
        way = 10 ** rng.uniform(-2, -0.5, (len(starts), 1))
        points[:, :n_x] += way * (starts - points)[:, :n_x]
        if model.reachable:
            return points
        return points[((points >= model.box[0]) & (points <= model.box[1])).all(axis=1)]

    def with_aggregated(
        self, notes: Sequence[AggregatedData], view: View, model: Model
    ) -> "Demonstrations":
        """Rows are only ever appended, so that a row's number stays the same in later rounds."""
        parts, steps = [self], np.minimum(np.arange(self.policy.shape[1]), model.horizon - 1)
        for number, each in enumerate(notes):
            run, rng = np.cumsum(each.step == 0), np.random.default_rng(number)
            x = view.recorded(each.points, each.applied, run, each.step, rng)
            if view.noise.any():  # at the rests it would drown the error that anchoring takes out
                exact = view.recorded(each.points, each.applied, run, each.step, None)
                x[each.at_steady_state] = exact[each.at_steady_state]
            moved = np.abs(np.diff(each.points, axis=0, prepend=np.inf)) / np.ptp(model.box, axis=0)
            news = (moved.max(axis=1) > _MOVED) | (each.step % 5 == 0) | each.at_steady_state
            usable = news & np.isfinite(each.cost) & np.isfinite(x).all(axis=1)
            parts.append(
                Demonstrations(
                    each.points, x, each.policy[:, steps], each.cost, each.at_steady_state
                ).take(usable)
            )
        whole = Demonstrations(
            *[np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(self)]
        )
        for each in notes:
            whole.policy[each.revised] = each.revised_policy[:, steps]
            whole.cost[each.revised] = each.revised_cost
        return whole


def feasible_region(model: Model, notes: Sequence[AggregatedData]) -> FeasibleRegion:
    starts, feasible = (
        np.concatenate([getattr(n, key) for n in notes]) for key in ("starts", "feasible")
    )
    return FeasibleRegion(model, starts, feasible)
