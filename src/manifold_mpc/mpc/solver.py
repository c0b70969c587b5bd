"""The implicit MPC. Every solve is checked, and a failed one is retried from other guesses."""

import math
import os
import threading
import time
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import casadi as ca
import numpy as np

from manifold_mpc.config.problem import Problem
from manifold_mpc.model.integrators.schemes import Scheme, stepper
from manifold_mpc.model.model import Model
from manifold_mpc.model.plant import rowwise_or_nan
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.model.symbols import sides
from manifold_mpc.mpc.guesses import CONSTANT, cold_policy
from manifold_mpc.mpc.ocp.formulations import Formulations
from manifold_mpc.mpc.ocp.solution import Guess, Optima, Outcome, Solution
from manifold_mpc.mpc.ocp.transcription import Transcription
from manifold_mpc.mpc.solvers.base import Solver
from manifold_mpc.mpc.solvers.ipopt import Ipopt
from manifold_mpc.mpc.solvers.selection import select_solver
from manifold_mpc.mpc.solvers.watchdog import CutOff, Watchdog
from manifold_mpc.platforms import require_posix
from manifold_mpc.symbolic.calls import Call

__all__ = ["MPC", "Guess", "Solution"]

_MULTISTART_PERIOD = 6  # steps of a closed loop between two cold guesses
_SAME_COST = 1e-5  # scaled costs that are closer belong to the same optimum
_SHORT_TIME_LIMIT = 10.0  # seconds; below it, even a solver that cannot hang runs in the child


def _is_decided(attempts: list[Outcome]) -> bool:
    """Tells whether further guesses would be a waste of time."""
    statuses = [outcome.status for outcome in attempts]
    cut_off = sum(status.startswith("cut off") for status in statuses)
    return "solved" in statuses or statuses.count("infeasible") >= 2 or cut_off >= 2


class MPC:
    """Solves the optimal control problem, with multistart, a time limit and IPOPT as the fallback.

    Threads that share one take turns. Another process gets a solver of its own.
    """

    def __init__(self, model: Model, scheme: Scheme, library: Path | None = None) -> None:
        """`scheme` discretizes the model, and `library` holds its compiled derivatives."""
        require_posix("Solving an MPC")
        settings = model.problem.solver
        self.model = model
        self.scheme = scheme
        self.scaling = Scaling(model)
        self.library = library.resolve() if library else None
        self.nlp = Transcription(model, self.scaling, scheme)
        self.formulations = Formulations(self.nlp, self.library)
        self.starts = settings.starts or (1 if model.problem.linear or self.formulations.qp else 3)
        if model.values:
            self.starts = 1
        """The number of cold guesses in a multistart."""
        self.solver = select_solver(self.formulations)(self.formulations)
        """The solver that is tried first."""
        self.solver.set_up()
        self._fallback = self.solver if isinstance(self.solver, Ipopt) else Ipopt(self.formulations)
        self._locks: dict[int, threading.RLock] = {}
        self._watchdog = Watchdog(self._solve_in_child, settings.time_limit)

    @property
    def solver_name(self) -> str:
        """The name of the solver that is tried first."""
        return self.solver.name

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._watchdog.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self.model.problem, self.scheme, self.library)

    def solve(
        self, point: np.ndarray, guess: Guess | None = None, cold: Sequence[int] = ()
    ) -> Solution:
        """Returns the optimal policy at a point: the states, the references, any previous inputs.

        The best result from `guess` and from the cold guesses numbered in `cold` wins. With
        neither, as many cold guesses are tried as the config says. A global solver needs none.
        """
        point = np.asarray(point, float)
        attempts = []
        with self._lock:
            if self.solver.is_global:
                attempts.append(self._attempt(self.solver, self.nlp.parameter(point), guess))
            is_final = bool(attempts) and attempts[0].status in ("solved", "infeasible")
            if not (is_final or self.solver.is_discrete):
                attempts += self._solve_from_guesses(point, guess, cold)
        return self._best(attempts, point)

    def optima(self, points: np.ndarray) -> Optima | None:
        """Solves all points together. Returns None if the solver cannot do that."""
        if self._needs_watchdog(self.solver) or not len(points):
            return None
        with self._lock:
            batch = self.solver.solve_batch(self.nlp.parameter(points))
        if batch is None:
            return None
        w, costs, iterations = batch
        states, policies = self.nlp.unpack(w)
        policies = self._within_tuned_bounds(policies, points[:, None])
        return Optima(policies, states, costs * self.scaling.cost, iterations, w)

    def solve_at_once(self, points: np.ndarray) -> list[Solution | None]:
        """Returns the `optima` as one solution for each point, or None where it needs `solve`."""
        began = time.perf_counter()
        if not (found := self.optima(points)):
            return [None] * len(points)
        policies, states, costs, counts, w = found
        seconds = (time.perf_counter() - began) / len(points)
        rows = zip(policies, states, costs.tolist(), counts.tolist(), w, strict=True)
        return [
            Solution(
                "solved",
                policy,
                x,
                cost,
                count,
                seconds,
                Guess(own, warm=True),
                proven=self.solver.proves_optimum,
            )
            if math.isfinite(cost)
            else None
            for policy, x, cost, count, own in rows
        ]

    def multistart(self, step: int) -> list[int]:
        """Returns the cold guess, if any, to try beside the warm start at a step of a closed loop.

        A warm start can stay in a local optimum long after another has become better.
        """
        turn, phase = divmod(step, _MULTISTART_PERIOD)
        return [turn % self.starts] if self.starts > 1 and phase == _MULTISTART_PERIOD - 1 else []

    rivals = multistart  # another name, which users' programs may call

    def shifted(self, solution: Solution | None, steps: int = 1) -> Guess | None:
        """Returns the usual warm start: a solution and its multipliers, shifted by `steps`."""
        if solution is None or solution.guess is None:
            return None
        w, lam_w, lam_g = solution.guess.w, solution.guess.lam_w, solution.guess.lam_g
        for _ in range(self.solver.warm_start_shift(solution.states, steps)):
            w = w[self.nlp.shift_w]
            if isinstance(lam_w, np.ndarray) and isinstance(lam_g, np.ndarray):
                lam_w, lam_g = lam_w[self.nlp.shift_w], lam_g[self.nlp.shift_g]
        return Guess(w, warm=True, lam_w=lam_w, lam_g=lam_g)

    def from_policy(self, point: np.ndarray, policy: np.ndarray, warm: bool = True) -> Guess:
        """Returns the guess that consists of a policy and the states that it leads to."""
        states = self.rollout(point, policy)
        if not np.isfinite(states).all():
            states = np.tile(states[0], (len(states), 1))
        return Guess(self.nlp.pack(states, policy), warm)

    def rollout(self, point: np.ndarray, policy: np.ndarray) -> np.ndarray:
        """Returns the N + 1 states that the MPC's model predicts under a policy."""
        x, p, _ = self.model.split(point)
        with self._lock:
            if self.scheme.inner_points:
                held = self.nlp.pack(np.tile(x, (len(policy) + 1, 1)), policy)
                if (w := self.solver.simulate(self.nlp.parameter(point), held)) is not None:
                    return self.nlp.unpack(w)[0]
                # Newton's method can fail.
                later = rowwise_or_nan(self._rollout, x[None], policy.reshape(1, -1), p[None])
            else:
                later = self._explicit_rollout(x=x, u=policy.ravel(), p=p)["states"]
            return np.vstack([x, later.reshape(-1, self.model.n_x)])

    def cold_guess(self, point: np.ndarray, number: int = 0) -> Guess:
        """Returns a numbered guess. Number 0 holds the state; the others simulate their own inputs.

        An unstable plant diverges under those, and no solver comes back from there. So the state
        is held from where it would violate a hard bound, or get ten ranges from the box.
        """
        model, scaling = self.model, self.scaling
        policy = cold_policy(model, scaling, number)
        states = self.rollout(point, policy) if number else point[None, : model.n_x]
        low, high = sides(
            [(None, None) if s.soft else s.bounds for s in model.problem.all_states.values()]
        )
        near = (
            (states >= low)
            & (states <= high)
            & (abs(states - scaling.x_centre) < 21 * scaling.x_scale)
        )
        last = np.append(near[1:].all(axis=1), False).argmin()
        return Guess(self.nlp.pack(states[np.minimum(np.arange(model.horizon + 1), last)], policy))

    @property
    def _lock(self) -> threading.RLock:
        """One for each process, since a fork may copy a lock that another thread holds."""
        return self._locks.setdefault(os.getpid(), threading.RLock())

    @cached_property
    def _rollout(self) -> ca.Function:
        model = self.model
        x, u, p = (ca.MX.sym("v", n) for n in (model.n_x, model.n_u * model.horizon, model.n_p))
        walk = stepper(model, self.scaling, self.scheme).mapaccum(model.horizon)
        states = walk(x, ca.reshape(u, model.n_u, -1), ca.repmat(p, 1, model.horizon))
        outputs = [ca.densify(ca.vec(states))]
        return ca.Function("rollout", [x, u, p], outputs, ["x", "u", "p"], ["states"])

    @cached_property
    def _explicit_rollout(self) -> Call:
        return Call(self._rollout)

    def _solve_from_guesses(
        self, point: np.ndarray, guess: Guess | None, cold: Sequence[int]
    ) -> list[Outcome]:
        """Tries each guess. Until one is solved, IPOPT takes those that the solver fails on."""
        cold = cold or (range(self.starts) if guess is None else ())
        parameter = self.nlp.parameter(point)
        guesses = [guess] if guess else []
        guesses += [self.cold_guess(point, number) for number in cold]
        has_own_attempt = not self.solver.is_global and self.solver is not self._fallback
        attempts: list[Outcome] = []
        for each in guesses:
            # After a failure and no success the problem is likely infeasible, which only IPOPT can
            # tell. Once it has said so three times, the cheaper solver alone looks further.
            statuses = [outcome.status for outcome in attempts]
            skip_fallback = "solved" in statuses or statuses.count("infeasible") >= 3
            if has_own_attempt and (not attempts or skip_fallback):
                attempts.append(self._attempt(self.solver, parameter, each))
                if attempts[-1].optimum or skip_fallback:
                    continue
            attempts.append(self._attempt(self._fallback, parameter, each))
        for number in range(len(CONSTANT)):
            if not _is_decided(attempts) and number not in cold:
                each = self.cold_guess(point, number)
                attempts.append(self._attempt(self._fallback, parameter, each))
        return attempts

    def _within_tuned_bounds(self, policy: np.ndarray, point: np.ndarray) -> np.ndarray:
        """A solver keeps a tunable bound only to its tolerance."""
        if not self.model.tuned_bounds:
            return policy
        return np.clip(policy, *self.model.input_bounds(self.model.split(point)[1]))

    def _needs_watchdog(self, solver: Solver) -> bool:
        return solver.may_hang or self.model.problem.solver.time_limit < _SHORT_TIME_LIMIT

    def _attempt(self, solver: Solver, parameter: np.ndarray, guess: Guess | None) -> Outcome:
        if not self._needs_watchdog(solver):
            return solver.solve(parameter, guess)
        is_fallback = solver is self._fallback
        try:
            return self._watchdog(is_fallback, parameter, guess, cpu_seconds=solver.cpu_limit)
        except CutOff as reason:
            return Outcome(str(reason))

    def _solve_in_child(
        self, is_fallback: bool, parameter: np.ndarray, guess: Guess | None
    ) -> Outcome:
        return (self._fallback if is_fallback else self.solver).solve(parameter, guess)

    def _best(self, attempts: list[Outcome], point: np.ndarray) -> Solution:
        iterations = sum(outcome.iterations for outcome in attempts)
        seconds = sum(outcome.seconds for outcome in attempts)
        best = min(attempts, key=lambda outcome: outcome.cost if outcome.optimum else np.inf)
        if best.optimum:
            states, policy = self.nlp.unpack(best.optimum.w)
            return Solution(
                "solved",
                self._within_tuned_bounds(policy, point),
                states,
                cost=best.cost * self.scaling.cost,
                iterations=iterations,
                seconds=seconds,
                guess=best.optimum,
                has_worse_optimum=any(each.cost > best.cost + _SAME_COST for each in attempts),
                first_guess_lost=not attempts[0].cost <= best.cost + _SAME_COST,
                proven=self.solver.proves_optimum and best is attempts[0],
            )
        # IPOPT gives the most telling reason, so that of its first attempt is taken.
        statuses = [outcome.status for outcome in attempts]
        reason = statuses[0 if self.solver is self._fallback or len(statuses) == 1 else 1]
        policy = np.full((self.model.horizon, self.model.n_u), np.nan)
        states = np.full((self.model.horizon + 1, self.model.n_x), np.nan)
        status = "infeasible" if "infeasible" in statuses else reason
        return Solution(status, policy, states, iterations=iterations, seconds=seconds)


def _rebuilt(problem: Problem, scheme: Scheme, library: Path | None) -> MPC:
    return MPC(Model(problem), scheme, library if library and library.exists() else None)
