"""Drawing closed-loop runs, and running the implicit MPC on them once for all controllers."""

from collections.abc import Sequence

import numpy as np

from manifold_mpc.config.evaluation import ClosedLoop, Scenario
from manifold_mpc.errors import UserError
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.mpc.timing import fastest
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.laws import Implicit
from manifold_mpc.simulation.runs import (
    ScoringBaseline,
    SimulationConditions,
    per_run,
    simulate,
    tracking_conditions,
)

_DEFAULT_NOISE = 0.002  # of each state's sampling range
_DRAWS = 500


def noise_levels(model: Model, settings: ClosedLoop) -> np.ndarray:
    if settings.noise is None:
        levels = _DEFAULT_NOISE * np.ptp(model.box[:, : model.n_own], axis=0)
    elif isinstance(settings.noise, dict):
        levels = np.array([settings.noise.get(name, 0.0) for name in model.problem.states])
    else:
        levels = np.full(model.n_own, settings.noise)
    return np.pad(levels, (0, model.n_x - model.n_own))


def feasible_initial_state(mpc: MPC, rng: np.random.Generator) -> tuple[np.ndarray, Solution]:
    """Uniform over the part of the sampling box where the MPC can be solved."""
    return _first_feasible(mpc, rng)[:2]


def _first_feasible(mpc: MPC, rng: np.random.Generator) -> tuple[np.ndarray, Solution, int]:
    cut_off = 0
    for misses, point in enumerate(mpc.model.draw(rng, _DRAWS)):
        if (solution := mpc.solve(point)).solved:
            return point, solution, misses
        if (cut_off := cut_off + solution.status.startswith("cut off")) == 5:
            break
    raise UserError(
        f"The MPC could not be solved from random starts (last: {solution.status}). "
        "Narrow the `sample` ranges, or soften the constraints."
    )


def draw_runs(
    mpc: MPC, settings: ClosedLoop, seed: int, numbers: Sequence[int]
) -> tuple[SimulationConditions, list[Solution], int]:
    """The runs, their first solutions, and how many starts were drawn again.

    Each run depends on the seed and its own number alone.
    """
    model, rngs = mpc.model, [generator(seed, number) for number in numbers]
    points, solutions, misses = zip(*[_first_feasible(mpc, rng) for rng in rngs], strict=True)
    start = np.array(points)
    noise = np.array([rng.standard_normal((settings.steps, model.n_x)) for rng in rngs])
    references = np.repeat(model.split(start)[1][:, None], settings.steps, axis=1)
    runs = SimulationConditions(start, references, noise * noise_levels(model, settings))
    return runs, list(solutions), sum(misses)


def random_baseline(
    mpc: MPC, settings: ClosedLoop, seed: int, numbers: Sequence[int]
) -> ScoringBaseline:
    runs, firsts, redrawn = draw_runs(mpc, settings, seed, numbers)
    return _run(mpc, runs, [Implicit(mpc, first=first) for first in firsts], redrawn)


def scenario_baseline(
    mpc: MPC, settings: ClosedLoop, scenario: Scenario, seed: int
) -> ScoringBaseline:
    model = mpc.model
    steps = scenario.hold * max(map(len, scenario.references.values()), default=1)
    courses = {name: np.repeat(each, scenario.hold) for name, each in scenario.references.items()}
    noise = generator(seed).standard_normal((steps, model.n_x)) * noise_levels(model, settings)
    return _run(mpc, tracking_conditions(model, scenario.start, courses, noise), [Implicit(mpc)])


def _run(
    mpc: MPC, runs: SimulationConditions, laws: list[Implicit], redrawn: int = 0
) -> ScoringBaseline:
    trajectory = simulate(mpc.model, runs, per_run(laws))
    solves = [solution for law in laws for solution in law.solves]
    x, before = trajectory.x[:, 1:-1], trajectory.u[:, :-1]
    later = mpc.model.join(x, runs.references[:, 1:], before)
    solver, seconds = fastest(
        mpc, np.concatenate([runs.initial_states[:, None], later], axis=1), solves
    )
    statistics = {
        "solves": len(solves),
        "unsolved": sum(not solution.solved for solution in solves),
        "redrawn": redrawn,
        "seconds": np.median(seconds),
        "worst_seconds": seconds.max(),
        "solver": solver,
    }
    return ScoringBaseline(runs, trajectory, statistics)
