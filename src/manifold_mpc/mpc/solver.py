"""The implicit MPC. Every solve is checked, and a failed one is retried from other starts."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import casadi as ca
import numpy as np

from manifold_mpc.mpc import backends
from manifold_mpc.mpc.model import Model
from manifold_mpc.mpc.plant import rowwise_or_nan
from manifold_mpc.mpc.scaling import Scaling
from manifold_mpc.mpc.schemes import Scheme, stepper
from manifold_mpc.mpc.transcription import Transcription
from manifold_mpc.mpc.watchdog import CutOff, Watchdog

_RECHECK = 6
_COLD_INPUTS = (0.0, -0.8, 0.8, 0.0)  # from the middle of the range, in half-ranges


@dataclass(frozen=True)
class Guess:
    """The scaled unknowns and their multipliers. A `warm` guess is trusted to be close."""

    w: np.ndarray
    warm: bool = False
    lam_w: np.ndarray | float = 0.0
    lam_g: np.ndarray | float = 0.0


@dataclass(frozen=True)
class Solution:
    status: str
    """`solved`, `infeasible`, or why the solver gave up."""
    policy: np.ndarray
    """(N, n_u); NaN unless solved."""
    states: np.ndarray
    """(N + 1, n_x), as predicted."""
    cost: float = np.nan
    iterations: int = 0
    seconds: float = 0.0
    guess: Guess | None = field(default=None, repr=False)
    contested: bool = False
    """Another guess led to a worse local optimum."""

    @property
    def solved(self) -> bool:
        return self.status == "solved"


def _settled(tried: list[Solution]) -> bool:
    """Whether further guesses would be a waste of time."""
    statuses = [solution.status for solution in tried]
    cut_off = sum(status.startswith("cut off") for status in statuses)
    return "solved" in statuses or statuses.count("infeasible") >= 2 or cut_off >= 2


class MPC:
    def __init__(self, model: Model, scheme: Scheme, library: Path | None = None) -> None:
        self.model, self.scheme, self.scaling = model, scheme, Scaling(model)
        self.nlp = Transcription(model, self.scaling, scheme)
        self.starts = model.problem.solver.starts or (1 if model.problem.linear else 3)
        self._longest = 0.0
        self._name: str = model.problem.solver.name
        self._solvers: dict[str, dict[bool, ca.Function]] = {
            self._name: backends.build(self.nlp, self._name, library)
        }
        self._guarded = Watchdog(self._run, model.problem.solver.time_limit)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._guarded.close()

    def solve(
        self, point: np.ndarray, guess: Guess | None = None, cold: Sequence[int] = ()
    ) -> Solution:
        """The optimal policy at a point: the states, the references, any previous inputs.

        The best result of `guess` and of the cold guesses numbered in `cold` wins. With neither,
        as many cold guesses are tried as the config says.
        """
        cold = cold or (range(self.starts) if guess is None else ())
        first = [*[guess] * bool(guess), *[self.cold_guess(point, number) for number in cold]]
        tried = [self._attempt(self._name, point, each) for each in first if each]
        # Retries go to IPOPT: it is the more robust solver, and it detects infeasibility.
        for number in range(len(_COLD_INPUTS)):
            if not _settled(tried) and (number not in cold or self._name != "ipopt"):
                tried.append(self._attempt("ipopt", point, self.cold_guess(point, number)))
        best = min(tried, key=lambda s: (not s.solved, s.status != "infeasible", s.cost))
        return replace(
            best,
            iterations=sum(s.iterations for s in tried),
            seconds=sum(s.seconds for s in tried),
            contested=any(s.cost > best.cost + 1e-5 * self.scaling.cost for s in tried),
        )

    def rivals(self, step: int) -> list[int]:
        """The cold guess, if any, that competes with the warm start at this step of a run.

        A warm start can stay in a local optimum long after another has become better.
        """
        turn, phase = divmod(step, _RECHECK)
        return [turn % self.starts] if self.starts > 1 and phase == _RECHECK - 1 else []

    def shifted(self, solution: Solution | None, steps: int = 1) -> Guess | None:
        """The usual warm start: an earlier solution and its multipliers, moved on in time."""
        if solution is None or solution.guess is None:
            return None
        w, lam_w, lam_g = map(
            np.asarray, (solution.guess.w, solution.guess.lam_w, solution.guess.lam_g)
        )
        for _ in range(steps):
            w, lam_w, lam_g = w[self.nlp.shift_w], lam_w[self.nlp.shift_w], lam_g[self.nlp.shift_g]
        return Guess(w, True, lam_w, lam_g)

    def from_policy(self, point: np.ndarray, policy: np.ndarray, warm: bool = True) -> Guess:
        states = self.rollout(point, policy)
        if not np.isfinite(states).all():
            states = np.tile(states[0], (len(states), 1))
        return Guess(self.nlp.pack(states, policy), warm)

    def rollout(self, point: np.ndarray, policy: np.ndarray) -> np.ndarray:
        """The N + 1 states that the MPC's model predicts under a policy."""
        x, p, _ = self.model.split(point)
        later = rowwise_or_nan(self._rollout, x[None], policy.reshape(1, -1), p[None])
        return np.vstack([x, later.reshape(-1, self.model.n_x)])

    @cached_property
    def _rollout(self) -> ca.Function:
        model = self.model
        x, u, p = (ca.MX.sym("v", n) for n in (model.n_x, model.n_u * model.horizon, model.n_p))
        walk = stepper(model, self.scaling, self.scheme).mapaccum(model.horizon)
        states = walk(x, ca.reshape(u, model.n_u, -1), ca.repmat(p, 1, model.horizon))
        return ca.Function("rollout", [x, u, p], [ca.vec(states)])

    def cold_guess(self, point: np.ndarray, number: int = 0) -> Guess:
        """Number 0 holds the state still. The others simulate a constant input."""
        model, scaling = self.model, self.scaling
        move = np.clip(
            scaling.u_centre + _COLD_INPUTS[number] * scaling.u_scale, model.low, model.high
        )
        policy = np.tile(move, (model.horizon, 1))
        if number:
            return self.from_policy(point, policy, warm=False)
        return Guess(self.nlp.pack(np.tile(point[: model.n_x], (model.horizon + 1, 1)), policy))

    def _attempt(self, name: str, point: np.ndarray, guess: Guess) -> Solution:
        # Fatrop can loop for ever inside one iteration. IPOPT is there to take over, so Fatrop
        # gets only a multiple of the time that it has needed so far.
        budget = (0.2 + 20 * self._longest if self._longest else 5.0) if name == "fatrop" else 0.0
        try:
            solution = self._guarded(name, point, guess, cpu_seconds=budget)
        except CutOff as reason:
            return self._failure(str(reason))
        if solution.solved and name == "fatrop":
            self._longest = max(self._longest, solution.seconds)
        return solution

    def _failure(self, status: str, iterations: int = 0, seconds: float = 0.0) -> Solution:
        model = self.model
        policy = np.full((model.horizon, model.n_u), np.nan)
        states = np.full((model.horizon + 1, model.n_x), np.nan)
        return Solution(status, policy, states, np.nan, iterations, seconds)

    @cached_property
    def _limits(self) -> dict[str, ca.DM]:
        nlp = self.nlp
        return {
            "lbx": ca.DM(nlp.lbw),
            "ubx": ca.DM(nlp.ubw),
            "lbg": ca.DM(nlp.lbg),
            "ubg": ca.DM(nlp.ubg),
        }

    def _run(self, name: str, point: np.ndarray, guess: Guess) -> Solution:
        if name not in self._solvers:
            self._solvers[name] = backends.build(self.nlp, name)
        nlp, solver = self.nlp, self._solvers[name][guess.warm]
        parameter, w = nlp.parameter(point), guess.w.copy()
        w[: nlp.n_z] = parameter[: nlp.n_z]
        began = time.perf_counter()
        try:
            result = solver(
                x0=w, p=parameter, lam_x0=guess.lam_w, lam_g0=guess.lam_g, **self._limits
            )
        except RuntimeError:
            return self._failure("solver error")
        seconds, stats = time.perf_counter() - began, solver.stats()
        iterations = stats["iter_count"]
        if not stats["success"]:
            return self._failure(self._reason(str(stats["return_status"])), iterations, seconds)
        w, g, lam_w, lam_g = (np.array(result[k].nonzeros()) for k in ("x", "g", "lam_x", "lam_g"))
        cost = float(result["f"]) * self.scaling.cost
        broken = np.concatenate([nlp.lbg - g, g - nlp.ubg, nlp.lbw - w, w - nlp.ubw]).max()
        if not (
            np.isfinite(cost) and broken < max(1e-6, 100 * self.model.problem.solver.tolerance)
        ):
            return self._failure("constraints not met", iterations, seconds)
        states, policy = nlp.unpack(w)
        return Solution(
            "solved", policy, states, cost, iterations, seconds, Guess(w, True, lam_w, lam_g)
        )

    def _reason(self, status: str) -> str:
        if status != "Infeasible_Problem_Detected":
            return status.replace("_", " ").lower()
        hard = any(row.soft is None for row in self.model.rows)
        return "infeasible" if hard or self.model.problem.previous_input else "no convergence"
