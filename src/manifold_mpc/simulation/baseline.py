"""Drawing the conditions of closed-loop runs, and simulating the MPC once for all controllers."""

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
from manifold_mpc.simulation.tuning import SIMULATION


def noise_levels(model: Model, settings: ClosedLoop) -> np.ndarray:
    """Returns the standard deviation of the process noise on each state."""
    if settings.noise is None:
        levels = SIMULATION.default_noise * np.ptp(model.box[:, : model.n_own], axis=0)
    elif isinstance(settings.noise, dict):
        levels = np.array([settings.noise.get(name, 0.0) for name in model.problem.states])
    else:
        levels = np.full(model.n_own, settings.noise)
    return np.pad(levels, (0, model.n_x - model.n_own))


def feasible_initial_state(mpc: MPC, rng: np.random.Generator) -> tuple[np.ndarray, Solution]:
    """Draws uniformly from the part of the sampling box where the MPC can be solved."""
    return _first_feasible(mpc, rng)[:2]


def _first_feasible(mpc: MPC, rng: np.random.Generator) -> tuple[np.ndarray, Solution, int]:
    cut_off = 0
    for redrawn, point in enumerate(mpc.model.draw(rng, SIMULATION.max_draws)):
        if (solution := mpc.solve(point)).solved:
            return point, solution, redrawn
        if solution.status.startswith("cut off"):
            cut_off += 1
        if cut_off == SIMULATION.max_cut_off:
            break
    raise UserError(
        f"The MPC could not be solved from random initial states (last: {solution.status}). "
        "Narrow the `sample` ranges, or soften the constraints."
    )


def draw_runs(
    mpc: MPC, settings: ClosedLoop, seed: int, numbers: Sequence[int]
) -> tuple[SimulationConditions, list[Solution], int]:
    """Returns the runs' conditions, the MPC's first solutions, and the number of redraws.

    Each run depends on the seed and its own number alone.
    """
    model, rngs = mpc.model, [generator(seed, number) for number in numbers]
    points, solutions, redrawn = zip(*[_first_feasible(mpc, rng) for rng in rngs], strict=True)
    initial_states = np.array(points)
    noise = np.array([rng.standard_normal((settings.steps, model.n_x)) for rng in rngs])
    references = np.repeat(model.split(initial_states)[1][:, None], settings.steps, axis=1)
    conditions = SimulationConditions(
        initial_states, references, noise * noise_levels(model, settings)
    )
    return conditions, list(solutions), sum(redrawn)


def random_baseline(
    mpc: MPC, settings: ClosedLoop, seed: int, numbers: Sequence[int]
) -> ScoringBaseline:
    """Simulates the MPC in the random runs with these numbers."""
    conditions, first_solutions, redrawn = draw_runs(mpc, settings, seed, numbers)
    return _run(mpc, conditions, [Implicit(mpc, first=first) for first in first_solutions], redrawn)


def scenario_baseline(
    mpc: MPC, settings: ClosedLoop, scenario: Scenario, seed: int
) -> ScoringBaseline:
    """Simulates the MPC in one of the config's scenarios."""
    model = mpc.model
    steps = scenario.hold * max(map(len, scenario.references.values()), default=1)
    references = {
        name: np.repeat(each, scenario.hold) for name, each in scenario.references.items()
    }
    noise = generator(seed).standard_normal((steps, model.n_x)) * noise_levels(model, settings)
    return _run(mpc, tracking_conditions(model, scenario.start, references, noise), [Implicit(mpc)])


def _run(
    mpc: MPC, conditions: SimulationConditions, laws: list[Implicit], redrawn: int = 0
) -> ScoringBaseline:
    trajectory = simulate(mpc.model, conditions, per_run(laws))
    solves = [solution for law in laws for solution in law.solves]
    x, before = trajectory.x[:, 1:-1], trajectory.u[:, :-1]
    later = mpc.model.join(x, conditions.references[:, 1:], before)
    solver, seconds = fastest(
        mpc, np.concatenate([conditions.initial_states[:, None], later], axis=1), solves
    )
    statistics = {
        "solves": len(solves),
        "unsolved": sum(not solution.solved for solution in solves),
        "redrawn": redrawn,
        "seconds": np.median(seconds),
        "worst_seconds": seconds.max(),
        "solver": solver,
    }
    return ScoringBaseline(conditions, trajectory, statistics)
