"""A convex quadratic MPC problem, solved exactly and in this process by DAQP."""

import time
from functools import cached_property

import casadi as ca
import numpy as np

from manifold_mpc.mpc.ocp.condensing import Condensed
from manifold_mpc.mpc.ocp.program import Program
from manifold_mpc.mpc.ocp.quadratic import Quadratic
from manifold_mpc.mpc.ocp.solution import Guess, Outcome
from manifold_mpc.mpc.ocp.transcription import Transcription
from manifold_mpc.symbolic.batch import Batch, batch
from manifold_mpc.symbolic.calls import Call

# DAQP is dense. Beyond these sizes a solver that follows the stages is the better choice.
_MAX_FREE = 400
_MAX_ENTRIES = 500_000
_PROXIMAL_STEPS = 40
_NEAR = 1e-3  # a guess this close to a limit is taken to be on it
_INFEASIBLE = -1  # DAQP's exit flag


def fits(nlp: Transcription, slacks: bool = False, sparse: bool = False) -> bool:
    """With `sparse`, the states are eliminated by a solver that follows their sparsity."""
    free = nlp.model.horizon * (nlp.model.n_u + nlp.n_slack * slacks)
    entries = free * max(len(nlp.lbg), len(nlp.lbw))
    return free <= _MAX_FREE and entries <= _MAX_ENTRIES * (10 if sparse else 1)


class _Nearest:
    """The point nearest to a target that keeps the rows of a condensed problem."""

    def __init__(self, nlp: Transcription, form: Condensed) -> None:
        self.form, settings = form, nlp.model.problem.solver
        self._tolerance, self._allowed = settings.tolerance, nlp.allowed_violation
        self._movable = np.flatnonzero(np.abs(form.free).max(axis=1) > 1e-12)
        self._rows = rows = form.free[self._movable]
        shapes = {"h": ca.Sparsity.diag(rows.shape[1]), "a": ca.Sparsity.dense(*rows.shape)}
        # DAQP measures a violation after it has scaled the row to length one.
        longest = np.linalg.norm(rows, axis=1).max(initial=1.0)
        own = {"primal_tol": settings.tolerance / longest, "iter_limit": settings.max_iterations}
        self._daqp = Call(ca.conic("qp", "daqp", shapes, {"error_on_fail": False, "daqp": own}))
        self._daqp.set(h=1.0, a=rows.ravel("F"), lbx=-np.inf, ubx=np.inf)
        self.iterations, self.infeasible = 0, False
        self.multipliers = np.zeros(len(form.free))

    def __call__(
        self, low: np.ndarray, high: np.ndarray, sides: np.ndarray | None = None
    ) -> np.ndarray | None:
        """The shortest y with low <= rows @ y <= high. `sides` guesses the active limits, as ±1."""
        self.iterations += 1
        self.infeasible, self.multipliers[:] = False, 0.0
        if low.max(initial=0) <= self._tolerance and high.min(initial=0) >= -self._tolerance:
            return np.zeros(self._rows.shape[1])
        limits = low[self._movable], high[self._movable]
        y = None if sides is None else self._on(sides[self._movable], *limits)
        if y is None:
            y = self._search(*limits)
        if y is None and self.infeasible:  # a start on the edge of the feasible set is still in it
            y = self._search(limits[0] - 10 * self._tolerance, limits[1] + 10 * self._tolerance)
        if y is None:
            return None
        broken = self._broken(self.form.free @ y, low, high)
        if broken.any():
            broken[self._movable] = False
            self.infeasible = bool(broken.any())  # by a row that no move reaches
            return None
        return y

    def many(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shortest y for each row of limits, and its multipliers. NaN if one search fails."""
        y, multipliers = np.zeros((len(low), self._rows.shape[1])), np.zeros(low.shape)
        pressed = np.flatnonzero(np.maximum(low, -high).max(axis=1, initial=0) > self._tolerance)
        limits = (each[np.ix_(pressed, self._movable)] for each in (low, high))
        for row, *own in zip(pressed.tolist(), *limits, strict=True):
            found = self._search(*own)
            y[row], multipliers[row] = np.nan if found is None else found, self.multipliers
        y[self._broken(y @ self.form.free.T, low, high).any(axis=1)] = np.nan
        return y, multipliers

    def _broken(self, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return ~(np.maximum(low - values, values - high) < self._allowed)

    def _on(self, sides: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
        """The optimum, if these are its active limits."""
        active = sides.nonzero()[0]
        if not 0 < len(active) <= self._rows.shape[1]:
            return None
        rows, side = self._rows[active], sides[active]
        limit = np.where(side > 0, high[active], low[active])
        try:
            multipliers = -np.linalg.solve(rows @ rows.T, limit)
        except np.linalg.LinAlgError:
            return None
        if not ((multipliers * side >= 0) | (low[active] == high[active])).all():
            return None
        y = -multipliers @ rows
        values = self._rows @ y
        error = np.maximum(low - values, values - high)
        error[active] = np.abs(values[active] - limit)
        if not error.max() <= self._tolerance:
            return None
        self.multipliers[self._movable[active]] = multipliers
        return y

    def _search(self, low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
        if not len(low):
            return np.zeros(self._rows.shape[1])
        found, flag = self._daqp(lba=low, uba=high), self._daqp.stats()["return_status"]
        self.infeasible = flag == _INFEASIBLE
        if flag != 1:
            return None
        # CasADi does not pass on DAQP's count. It needs a step for each limit that ends up active.
        self.iterations += int(np.count_nonzero(found["lam_a"]))
        self.multipliers[self._movable] = found["lam_a"]
        return found["x"].copy()


class ActiveSet:
    def __init__(self, nlp: Transcription, qp: Quadratic) -> None:
        self._nlp, self._qp = nlp, qp
        self._hard = _Nearest(nlp, Condensed(nlp, qp, slacks=False))
        self._terms, self._cost = Call(qp.terms), Call(Program(nlp).cost())
        self._iterations = 0

    def __call__(self, parameter: np.ndarray, guess: Guess | None) -> Outcome:
        """Soft constraints are first taken as hard, which is right if their prices are higher."""
        began, nlp, hard = time.perf_counter(), self._nlp, self._hard
        self._iterations = 0
        known = np.concatenate([parameter[: nlp.n_z], self._terms(p=parameter[nlp.n_z :])["t"]])
        if not np.isfinite(known).all():
            return Outcome("invalid number detected")
        w = self._optimum(hard, known, guess)
        infeasible = hard.infeasible
        if nlp.n_slack and (w is None or (hard.multipliers @ hard.form.shares > 1).any()):
            infeasible = infeasible and self._hard_rows_conflict(known)
            w = None if infeasible or not self._soft else self._optimum(self._soft, known, guess)
        if w is None:
            status = "infeasible" if infeasible and self._conclusive else "no convergence"
            return Outcome(status, self._iterations, time.perf_counter() - began)
        if nlp.n_slack:
            w[nlp.slacks] = np.maximum(w[nlp.slacks], 0.0)
        cost = float(self._cost(w=w, p=parameter)["f"][0])
        return Outcome(
            "solved", self._iterations, time.perf_counter() - began, cost, Guess(w, True)
        )

    def many(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The unknowns, the costs and the iterations for each row. NaN where there is more to it
        than one search with every limit hard."""
        nlp, hard, form = self._nlp, self._hard, self._hard.form
        known = np.hstack([parameters[:, : nlp.n_z], self._many_terms(parameters[:, nlp.n_z :])])
        plain = np.isfinite(known).all(axis=1) & (not len(form.pull_free))
        y, iterations = np.full((len(known), form.free.shape[1]), np.nan), np.ones(len(known), int)
        values = known[plain] @ form.known.T
        found, multipliers = hard.many(form.low - values, form.high - values)
        found[(multipliers @ form.shares > 1).any(axis=1)] = np.nan
        y[plain], iterations[plain] = found, 1 + np.count_nonzero(multipliers, axis=1)
        w = known @ form.w_known.T + y @ form.w_free.T
        return w, self._many_costs(w, parameters)[:, 0], iterations

    @cached_property
    def _many_terms(self) -> Batch:
        p = ca.SX.sym("p", self._nlp.model.n_p)
        return batch([p], self._qp.terms(p))

    @cached_property
    def _many_costs(self) -> Batch:
        return Batch(Program(self._nlp).cost().expand())

    @cached_property
    def _soft(self) -> _Nearest | None:
        nlp = self._nlp
        return _Nearest(nlp, Condensed(nlp, self._qp, slacks=True)) if fits(nlp, True) else None

    @cached_property
    def _conclusive(self) -> bool:
        return self._nlp.may_be_infeasible and self._hard.form.well_conditioned()

    def _hard_rows_conflict(self, known: np.ndarray) -> bool:
        form = self._hard.form
        values, soft = form.known @ known, form.shares.any(axis=1)
        self._hard(form.low - values, np.where(soft, np.inf, form.high - values))
        return self._hard.infeasible

    def _optimum(
        self, nearest: _Nearest, known: np.ndarray, guess: Guess | None
    ) -> np.ndarray | None:
        form, sides, nearest.iterations = nearest.form, None, 0
        values = form.known @ known
        low, high = form.low - values, form.high - values
        if guess is not None and guess.warm:
            at = form.rows_at(guess.w, known)
            sides = (at > form.high - _NEAR) * 2 - (at < form.low + _NEAR)
        y = nearest(low, high, sides)
        if y is not None and len(form.pull_free):
            y = self._proximal(nearest, known, y, low, high)
        self._iterations += nearest.iterations
        return None if y is None else form.w_known @ known + form.w_free @ y

    def _proximal(
        self, nearest: _Nearest, known: np.ndarray, y: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray | None:
        """Centres the added curvature on the last solution, until it no longer pulls."""
        form, tolerance = nearest.form, self._nlp.model.problem.solver.tolerance
        offset, target = form.pull_known @ known, np.zeros(len(y))
        for _ in range(_PROXIMAL_STEPS):
            target, before = (offset + form.pull_free @ y) @ form.pull_free, target
            if np.abs(target - before).max() <= tolerance * (1 + np.abs(target).max()):
                return y
            shift = form.free @ target
            step = nearest(low - shift, high - shift, np.sign(nearest.multipliers))
            if step is None:
                break
            y = target + step
        nearest.infeasible = False
        return None
