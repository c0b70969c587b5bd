"""The implicit MPC. Every solve is checked, and a failed one is retried from other starts."""

import math
import os
import threading
import time
from collections.abc import Sequence
from dataclasses import replace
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
from manifold_mpc.mpc.ocp.quadratic import recognize
from manifold_mpc.mpc.ocp.solution import Guess, Optima, Outcome, Solution
from manifold_mpc.mpc.ocp.transcription import Transcription
from manifold_mpc.mpc.solvers.active_set import ActiveSet, fits
from manifold_mpc.mpc.solvers.interior_point import InteriorPoint
from manifold_mpc.mpc.solvers.sequential import Sequential
from manifold_mpc.mpc.solvers.watchdog import CutOff, Watchdog
from manifold_mpc.platforms import require_posix
from manifold_mpc.symbolic.calls import Call

__all__ = ["MPC", "Guess", "Solution"]

_RECHECK = 6
_UNGUARDED = 10.0  # DAQP and SQP take few steps, so only a shorter time limit needs the child
_STEPS_BEFORE_FATROP, _STEPS_ALONE = 10, 60


def _settled(tried: list[Outcome]) -> bool:
    """Whether further guesses would be a waste of time."""
    statuses = [outcome.status for outcome in tried]
    cut_off = sum(status.startswith("cut off") for status in statuses)
    return "solved" in statuses or statuses.count("infeasible") >= 2 or cut_off >= 2


class MPC:
    """Threads that share one take turns. Another process gets a solver of its own."""

    def __init__(
        self, model: Model, scheme: Scheme, library: Path | None = None, quick: Sequence[str] = ()
    ) -> None:
        """SQP goes before Fatrop on the `quick` guesses: `warm` ones, and the `still` cold one."""
        require_posix("Solving an MPC")
        self.model, self.scheme, self.scaling = model, scheme, Scaling(model)
        self.nlp = Transcription(model, self.scaling, scheme)
        settings, qp = model.problem.solver, recognize(self.nlp)
        self.starts = settings.starts or (1 if model.problem.linear or qp else 3)
        self.library = library.resolve() if library else None
        self._locks: dict[int, threading.RLock] = {}
        self._guarded = Watchdog(self._run, settings.time_limit)
        self._exact = None
        if qp and settings.name == "auto" and fits(self.nlp):
            self._exact = ActiveSet(self.nlp, qp)
        self.solver_name: str = "daqp" if self._exact else settings.name
        """The solver that is tried first on a cold guess."""
        free = self.solver_name == "auto" and fits(self.nlp, sparse=True)
        if self.solver_name == "auto":
            self.solver_name = "fatrop" if not model.is_large else "sqp" if free else "ipopt"
        self.may_be_quick = free and self.solver_name == "fatrop" and bool(library)
        self.quick = list(quick) * self.may_be_quick
        if self.solver_name in ("fatrop", "ipopt"):  # before the child is forked, which may die
            for warm in (False, True):
                self._interior.solver(self.solver_name, warm)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._guarded.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self.model.problem, self.scheme, self.library, self.quick)

    def solve(
        self, point: np.ndarray, guess: Guess | None = None, cold: Sequence[int] = ()
    ) -> Solution:
        """The optimal policy at a point: the states, the references, any previous inputs.

        The best result of `guess` and of the cold guesses numbered in `cold` wins. With neither,
        as many cold guesses are tried as the config says. DAQP's optimum needs no rivals.
        """
        point = np.asarray(point, float)
        with self._lock:
            tried = [self._attempt("daqp", self.nlp.parameter(point), guess)] if self._exact else []
            if not tried or tried[0].status not in ("solved", "infeasible"):
                tried += self._compete(point, guess, cold)
        return self._best(tried)

    def optima(self, points: np.ndarray) -> Optima | None:
        """Those that need no guess and no second attempt, as most of a convex QP's do."""
        if not self._exact or self.model.problem.solver.time_limit < _UNGUARDED or not len(points):
            return None
        with self._lock, np.errstate(all="ignore"):
            w, costs, counts = self._exact.many(self.nlp.parameter(points))
        states, policies = self.nlp.unpack(w)
        return Optima(policies, states, costs * self.scaling.cost, counts, w)

    def solve_at_once(self, points: np.ndarray) -> list[Solution | None]:
        """The `optima`, one for each point."""
        began = time.perf_counter()
        if not (found := self.optima(points)):
            return [None] * len(points)
        policies, states, costs, counts, w = found
        seconds = (time.perf_counter() - began) / len(points)
        rows = zip(policies, states, costs.tolist(), counts.tolist(), w, strict=True)
        return [
            Solution("solved", policy, x, cost, count, seconds, Guess(own, True))
            if math.isfinite(cost)
            else None
            for policy, x, cost, count, own in rows
        ]

    def multistart(self, step: int) -> list[int]:
        """The cold guess, if any, that competes with the warm start at this step of a run.

        A warm start can stay in a local optimum long after another has become better.
        """
        turn, phase = divmod(step, _RECHECK)
        return [turn % self.starts] if self.starts > 1 and phase == _RECHECK - 1 else []

    def shifted(self, solution: Solution | None, steps: int = 1) -> Guess | None:
        """The usual warm start: an earlier solution and its multipliers, moved on in time."""
        if solution is None or solution.guess is None:
            return None
        w, lam_w, lam_g = solution.guess.w, solution.guess.lam_w, solution.guess.lam_g
        if self.solver_name == "sqp":  # near a rest, a plan that lets go at its end stays the same
            moved = np.abs(np.diff(solution.states, axis=0) / self.scaling.x_scale).max(axis=1)
            steps *= bool(moved[:steps].sum() > moved.max() / 2)
        for _ in range(steps):
            w = w[self.nlp.shift_w]
            if isinstance(lam_w, np.ndarray) and isinstance(lam_g, np.ndarray):
                lam_w, lam_g = lam_w[self.nlp.shift_w], lam_g[self.nlp.shift_g]
        return Guess(w, True, lam_w, lam_g)

    def from_policy(self, point: np.ndarray, policy: np.ndarray, warm: bool = True) -> Guess:
        states = self.rollout(point, policy)
        if not np.isfinite(states).all():
            states = np.tile(states[0], (len(states), 1))
        return Guess(self.nlp.pack(states, policy), warm)

    def rollout(self, point: np.ndarray, policy: np.ndarray) -> np.ndarray:
        """The N + 1 states that the MPC's model predicts under a policy."""
        x, p, _ = self.model.split(point)
        with self._lock:
            if self.scheme.inner_points and self.solver_name == "sqp":
                held = self.nlp.pack(np.tile(x, (len(policy) + 1, 1)), policy)
                if (w := self._sequential.simulated(self.nlp.parameter(point), held)) is not None:
                    return self.nlp.unpack(w)[0]
            if self.scheme.inner_points:  # Newton's method can fail
                later = rowwise_or_nan(self._rollout, x[None], policy.reshape(1, -1), p[None])
            else:
                later = self._explicit_rollout(x=x, u=policy.ravel(), p=p)["states"]
            return np.vstack([x, later.reshape(-1, self.model.n_x)])

    def cold_guess(self, point: np.ndarray, number: int = 0) -> Guess:
        """Number 0 holds the state still. Every other number simulates moves of its own.

        An unstable plant runs away under those, and no solver comes back from there. So the state
        is held from where it would break a hard bound, or get ten ranges from the box.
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
    def _interior(self) -> InteriorPoint:
        return InteriorPoint(self.nlp, self.library)

    @cached_property
    def _sequential(self) -> Sequential:
        return Sequential(self.nlp, self._interior.functions, self.library)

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

    def _compete(
        self, point: np.ndarray, guess: Guess | None, cold: Sequence[int]
    ) -> list[Outcome]:
        """Until one is solved, IPOPT takes what the others fail on: it tells infeasibility too."""
        cold = cold or (range(self.starts) if guess is None else ())
        parameter, first = self.nlp.parameter(point), self.solver_name
        tried: list[Outcome] = []
        guesses = [(guess, "warm" * guess.warm)] if guess else []
        for each, kind in guesses + [(self.cold_guess(point, n), "still" * (not n)) for n in cold]:
            if kind in self.quick:
                tried.append(self._attempt("sqp", parameter, each))
                if not (quick := tried[-1]).optimum:
                    then = self._attempt(first, parameter, each)
                    tried[-1] = replace(
                        then,
                        iterations=then.iterations + quick.iterations,
                        seconds=then.seconds + quick.seconds,
                    )
                if tried[-1].optimum:
                    continue
            # After a failure and no success the point is likely infeasible, so it would fail.
            # Once IPOPT has said so three times, the cheaper first alone looks further.
            statuses = [outcome.status for outcome in tried]
            hopeless = statuses.count("infeasible") >= 3
            if first in ("fatrop", "sqp") and (not tried or "solved" in statuses or hopeless):
                tried.append(self._attempt(first, parameter, each))
                if tried[-1].optimum or hopeless or "solved" in statuses:
                    continue
            tried.append(self._attempt("ipopt", parameter, each))
        for number in range(len(CONSTANT)):
            if not _settled(tried) and number not in cold:
                tried.append(self._attempt("ipopt", parameter, self.cold_guess(point, number)))
        return tried

    def _attempt(self, name: str, parameter: np.ndarray, guess: Guess | None) -> Outcome:
        if name in ("daqp", "sqp") and self.model.problem.solver.time_limit >= _UNGUARDED:
            return self._run(name, parameter, guess)
        try:
            budget = self._fatrop_seconds if name == "fatrop" else 0.0
            return self._guarded(name, parameter, guess, cpu_seconds=budget)
        except CutOff as reason:
            return Outcome(str(reason))

    @cached_property
    def _fatrop_seconds(self) -> float:
        """Should Fatrop loop for ever inside one iteration. This is far more than a solve takes.

        It is CPU time, and comes from the problem's size, so that load and history change nothing.
        """
        nlp = self.nlp
        work = nlp.stage.n_instructions() * (nlp.width + 10) + 3 * nlp.width**3
        return 0.25 + 1e-6 * work * self.model.horizon

    def _run(self, name: str, parameter: np.ndarray, guess: Any) -> Outcome:
        if self._exact and name == "daqp":
            return self._exact(parameter, guess)
        if name == "sqp":
            most = _STEPS_ALONE if self.solver_name == "sqp" else _STEPS_BEFORE_FATROP
            most = min(most, self.model.problem.solver.max_iterations)
            return self._sequential(parameter, guess, most)
        return self._interior(name, parameter, guess)

    def _best(self, tried: list[Outcome]) -> Solution:
        iterations, seconds = sum(o.iterations for o in tried), sum(o.seconds for o in tried)
        best = min(tried, key=lambda o: o.cost if o.optimum else np.inf)
        if best.optimum:
            states, policy = self.nlp.unpack(best.optimum.w)
            contested = any(outcome.cost > best.cost + 1e-5 for outcome in tried)
            cost, upset = best.cost * self.scaling.cost, not tried[0].cost <= best.cost + 1e-5
            return Solution(
                "solved", policy, states, cost, iterations, seconds, best.optimum, contested, upset
            )
        # Unless IPOPT was the first solver, the first attempt's reason is the least telling.
        statuses = [outcome.status for outcome in tried]
        reason = statuses[min(self.solver_name != "ipopt", len(tried) - 1)]
        policy = np.full((self.model.horizon, self.model.n_u), np.nan)
        states = np.full((self.model.horizon + 1, self.model.n_x), np.nan)
        status = "infeasible" if "infeasible" in statuses else reason
        return Solution(status, policy, states, np.nan, iterations, seconds)


def _rebuilt(problem: Problem, scheme: Scheme, library: Path | None, quick: list[str]) -> MPC:
    return MPC(Model(problem), scheme, library if library and library.exists() else None, quick)
