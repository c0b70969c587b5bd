"""A quick trial of one system, for `manifold-mpc check`."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from manifold_mpc.config.system import System
from manifold_mpc.errors import UserError
from manifold_mpc.features.parametrize import check_history
from manifold_mpc.model.checks.warnings import config_warnings
from manifold_mpc.model.model import Model
from manifold_mpc.model.plant import Plant
from manifold_mpc.mpc.preparation import choose_scheme
from manifold_mpc.mpc.solver import MPC, Guess, Solution
from manifold_mpc.pipeline.batch_process import suggest_duration
from manifold_mpc.pipeline.discrete_size import describe_solver, refuse_if_too_large
from manifold_mpc.pipeline.offset_free import describe_estimator
from manifold_mpc.policies.failures import DOMAIN, explain, share
from manifold_mpc.policies.logs.description import describe
from manifold_mpc.policies.logs.importing import import_policies
from manifold_mpc.seeds import generator
from manifold_mpc.validation.metrics.verdict import abridged

_INITIAL_STATES, _SECONDS = 36, 4.0
_MOST_INITIAL_STATES = 500  # in search of one that can be solved
_SECONDS_A_FIT = 5.0  # with its scoring and its share of the report; as measured
_ROUNDS = 3  # that `auto` usually takes, each with as many solves as half a verdict
_SECONDS_A_ROUND, _SECONDS_A_ROBUST_ROUND = 25.0, 50.0  # without its solves; as measured
_SEARCHES = 2.5  # the factor on the time for solves, for `auto`'s falsification and labelling
_SECONDS_A_DISCRETE_ROUND = 30.0  # beyond that: labelling each choice, and following the orbits
_ORBIT_LENGTH = 3  # discrete inputs end on orbits, whose runs take this many times the usual steps
_COMPILED, _COMPILED_LARGE = 3.0, 8.0  # times as fast as the interpreted solves that are timed here


class Trial:
    """Reads all of a system's data and solves some of its MPC problems, to report on both."""

    def __init__(self, system: System, fits: int, autos: int) -> None:
        """`fits` is the number of maps that a run fits for this system, besides `autos`."""
        self._system = system
        self._rounds = _ROUNDS * autos
        self.lines: list[str] = []
        self.warnings = config_warnings(system)
        solving = 0.0
        if system.data:
            imported = import_policies(system, system, system.sampling.test_share, generator(0))
            self.lines += describe(imported, system)
            self.warnings += imported.notes
            for view in system.views.values():
                self.warnings += check_history(imported.table, view)
        if system.has_model:
            model = Model(system)
            if model.values:
                refuse_if_too_large(system, solves=sum(self._count_solves(feasible=1)))
            with MPC(model, choose_scheme(model, pilots=0)) as mpc:
                solving = self._solve(mpc)
                if system.estimates:
                    self.lines += describe_estimator(mpc, system)
            if system.solver.compile and mpc.solver.uses_derivatives:
                solving /= _COMPILED_LARGE if model.is_large else _COMPILED
        solving *= _SEARCHES if autos else 1
        each_round = _SECONDS_A_ROBUST_ROUND if system.needs_robust_validation else _SECONDS_A_ROUND
        training = _SECONDS_A_FIT * fits + self._rounds * (
            each_round if system.has_model else _SECONDS_A_FIT
        )
        if system.has_model and model.values:
            training += _SECONDS_A_DISCRETE_ROUND * self._rounds
        total = _duration(solving + training)
        part = f", {_duration(solving)} of it to solve the MPC" if solving else ""
        self.lines.append(f"a run takes roughly {total} of one core{part}")

    def _solve(self, mpc: MPC) -> float:
        """Returns the seconds that a run would spend on solving."""
        system, (points, solutions) = self._system, _solve_at_random_states(mpc)
        statuses = [solution.status for solution in solutions]
        failures = [status for status in statuses if status not in ("solved", "infeasible")]
        if "solved" not in statuses:
            raise UserError(
                f"The MPC could not be solved at any of {len(points)} random initial states: "
                + (
                    explain(failures)
                    if 2 * len(failures) > len(points)
                    else "it is infeasible. Narrow the `sample` ranges, or soften the constraints."
                )
            )
        place = statuses.index("solved")
        point, solution = points[place], solutions[place]
        self.lines += [
            f"solved at {_named(system.point, point)}: first input "
            f"{_named(list(system.inputs), solution.policy[0])}, cost {solution.cost:.4g}",
            f"the MPC was solved at {share(statuses.count('solved'), len(points))} random initial "
            f"states; {statuses.count('infeasible')} were infeasible, and the solver failed at "
            f"{len(failures)}",
        ]
        if mpc.model.values:
            self.lines.append(describe_solver(mpc))
        if failures:
            where = _named(system.point, points[statuses.index(failures[0])])
            self.warnings.append(f"Solves failed, first at {where}: {explain(failures)}")
        self.warnings += _not_finite(mpc, points[:_INITIAL_STATES])
        feasible = points[np.array(statuses) == "solved"]
        self.warnings += suggest_duration(mpc, feasible, system.closed_loop.steps)

        cold = np.mean([each.seconds for each in solutions[1:] or solutions])  # the first sets up
        warm = _warm_seconds(mpc, point, solution)
        n_cold, n_warm = self._count_solves(1 - statuses.count("infeasible") / len(points))
        return float(n_cold * cold + n_warm * warm)

    def _count_solves(self, feasible: float) -> tuple[float, float]:
        """Returns a run's cold and warm solves, if this share of the initial states is feasible."""
        system = self._system
        starts = 0 if system.data else sum(system.sampling.starts(len(system.point)).values())
        steps = starts * (system.sampling.length - 1) * feasible
        loops = system.closed_loop.starts + system.stress.sample
        runs = 0.0
        if system.needs_robust_validation:
            runs = system.stress.sample * (2 + system.set_point_changes) / 2
        verdicts, length = 1 + self._rounds / 2, system.closed_loop.steps
        if not system.duration and any(entry.values for entry in system.inputs.values()):
            length *= _ORBIT_LENGTH
        return (
            starts + verdicts * system.stress.starts,
            steps + verdicts * (loops + runs) * length,
        )


def _timed(
    mpc: MPC, point: np.ndarray, guess: Guess | None = None, cold: Sequence[int] = ()
) -> Solution:
    """Solves once, and records the time of the whole call and not only the solver's."""
    began = time.perf_counter()
    solution = mpc.solve(point, guess, cold)
    return replace(solution, seconds=time.perf_counter() - began)


def _solve_at_random_states(mpc: MPC) -> tuple[np.ndarray, list[Solution]]:
    """A few dozen, or as many as there is time for; more only while none has been solved."""
    points, deadline = (
        mpc.model.draw(generator(0), _MOST_INITIAL_STATES),
        time.monotonic() + _SECONDS,
    )
    found: list[Solution] = []
    for point in points:
        found.append(_timed(mpc, point))
        if any(each.solved for each in found):
            if len(found) >= _INITIAL_STATES or time.monotonic() > deadline:
                break
        elif sum(each.status.startswith("cut off") for each in found) == 5:
            break
    return points[: len(found)], found


def _warm_seconds(mpc: MPC, point: np.ndarray, solution: Solution) -> float:
    """Returns the mean time of a warm-started solve along a trajectory."""
    model = mpc.model
    seconds: list[float] = []
    while solution.solved and len(seconds) < 12 and sum(seconds) < _SECONDS / 4:
        point = model.join(solution.states[1], model.split(point)[1], solution.policy[0])
        solution = _timed(mpc, point, mpc.shifted(solution), mpc.multistart(len(seconds) + 1))
        seconds.append(solution.seconds)
    return float(np.mean(seconds))


def _not_finite(mpc: MPC, points: np.ndarray) -> Iterator[str]:
    """Runs the plant over one horizon, at the lowest and at the highest inputs.

    The config's own check covers the sampling box, but a prediction may leave that.
    """
    model = mpc.model
    scaling = mpc.scaling
    plant = Plant(model)
    ends = np.clip(scaling.u_centre + np.outer([-1, 1], scaling.u_scale), model.low, model.high)
    x, p, _ = model.split(np.repeat(points, 2, axis=0))
    x = x.copy()
    u = np.tile(ends, (len(points), 1))
    deadline = time.monotonic() + _SECONDS / 2
    alive = np.arange(len(x))
    for _ in range(model.horizon):
        after = plant(x[alive], u[alive], p[alive])
        finite = np.isfinite(after).all(axis=1)
        alive = alive[finite]
        x[alive] = after[finite]
        if not len(alive) or time.monotonic() > deadline:
            break
    if len(lost := np.setdiff1d(np.arange(len(x)), alive)):
        names = [*model.problem.all_states, *model.problem.inputs]
        where = _named(names, np.append(x[lost[0]], u[lost[0]]))
        yield (
            "The dynamics are not finite within one horizon from "
            f"{share(len(set(lost // 2)), len(points))} of the initial states, if the inputs stay "
            f"at a bound. For example, this happens in the step after {where}. Solves can fail "
            f"there. {DOMAIN}"
        )


def _named(names: list[str], values: np.ndarray) -> str:
    pairs = zip(names, values, strict=True)
    return abridged(", ".join(f"{name} = {value:.4g}" for name, value in pairs))


def _duration(seconds: float) -> str:
    size, unit = (1, "s") if seconds < 90 else (60, "min") if seconds < 5400 else (3600, "h")
    return f"{max(1, round(seconds / size)):,} {unit}"
