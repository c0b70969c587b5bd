"""The solutions that one job of `auto` adds to the training data."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from manifold_mpc.files import Record, read_arrays, write_arrays
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.ocp.solution import Solution
from manifold_mpc.simulation.feasible_region import FeasibleRegion
from manifold_mpc.simulation.mpc_rollouts import MPCRollout
from manifold_mpc.training.data.hard_states import HardStates
from manifold_mpc.validation.runs.test_set import SolvedStates


@dataclass(frozen=True)
class AggregatedData:
    """What one job solved, one row a solve. Runs are kept whole, so that they give histories."""

    points: np.ndarray
    applied: np.ndarray
    """The control input that was applied at each row of a run."""
    step: np.ndarray
    """The row's step within its run. It is zero for a single solve."""
    policy: np.ndarray
    """NaN where it was not solved."""
    cost: np.ndarray
    at_steady_state: np.ndarray
    initial_states: np.ndarray
    feasible: np.ndarray
    """Whether the MPC was solved at each of `initial_states`."""
    hard_states: HardStates
    """Initial states from which the controller did badly."""
    relabelled: np.ndarray
    """The rows of the earlier demonstrations that have a better policy now."""
    relabelled_policy: np.ndarray
    relabelled_cost: np.ndarray

    def save(self, path: Path, meta: Record) -> None:
        """Writes the arrays, with `meta` beside them."""
        arrays = dict(vars(self))
        arrays |= {f"hard_{name}": each for name, each in vars(arrays.pop("hard_states")).items()}
        write_arrays(path, meta, arrays)

    @classmethod
    def load(cls, paths: Sequence[Path]) -> list["AggregatedData"]:
        """Reads these files, and passes over those of jobs that had nothing to do."""
        loaded = []
        for path in paths:
            if arrays := read_arrays(path)[1]:
                hard = [arrays.pop(f"hard_{field.name}") for field in fields(HardStates)]
                loaded.append(cls(**arrays, hard_states=HardStates(*hard)))
        return loaded


def aggregate(
    model: Model,
    initial: SolvedStates,
    rollouts: Sequence[MPCRollout],
    others: Sequence[SolvedStates] = (),
    hard_states: HardStates | None = None,
    relabelled: dict[int, Solution] | None = None,
) -> AggregatedData:
    """Gathers the solves at the initial states, along the rollouts, and at any other states."""
    relabelled = relabelled or {}
    singles = np.vstack([each.points for each in (initial, *others)])
    solutions = [solution for each in (initial, *others) for solution in each.solutions]
    solutions += [solution for rollout in rollouts for solution in rollout.solves]
    lengths = [1] * len(singles) + [len(rollout.solves) for rollout in rollouts]
    last_rows = np.cumsum(lengths, dtype=int)[len(singles) :] - 1
    at_steady_state = np.zeros(len(solutions), bool)
    at_steady_state[last_rows] = [rollout.is_past_transient for rollout in rollouts]
    applied = [
        np.zeros((len(singles), model.n_u)),
        *[each.trajectory.u[0, : len(each.solves)] for each in rollouts],
    ]
    shape = (-1, model.horizon, model.n_u)
    return AggregatedData(
        points=np.vstack([singles, *[rollout.points for rollout in rollouts]]),
        applied=np.vstack(applied),
        step=np.array([step for length in lengths for step in range(length)], int),
        policy=np.array([each.policy for each in solutions]).reshape(shape),
        cost=np.array([each.cost for each in solutions]),
        at_steady_state=at_steady_state,
        initial_states=initial.points,
        feasible=np.array([each.solved for each in initial.solutions], bool),
        hard_states=hard_states or HardStates.not_compared(model, initial.points[:0]),
        relabelled=np.array(list(relabelled), int),
        relabelled_policy=np.array([each.policy for each in relabelled.values()]).reshape(shape),
        relabelled_cost=np.array([each.cost for each in relabelled.values()]),
    )


def feasible_region(model: Model, aggregated: Sequence[AggregatedData]) -> FeasibleRegion:
    """Estimates where the MPC is feasible, from all the initial states tried so far."""
    points = np.concatenate([each.initial_states for each in aggregated])
    feasible = np.concatenate([each.feasible for each in aggregated])
    return FeasibleRegion(model, points, feasible)
