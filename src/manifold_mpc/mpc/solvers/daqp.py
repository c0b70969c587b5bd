"""A convex quadratic MPC problem, solved exactly and in this process by DAQP."""

import math
import time
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from manifold_mpc.mpc.ocp.condensing import Condensed, fits_dense_solver
from manifold_mpc.mpc.ocp.formulations import Formulations
from manifold_mpc.mpc.ocp.quadratic import Quadratic
from manifold_mpc.mpc.ocp.solution import Guess, Outcome
from manifold_mpc.mpc.ocp.transcription import Transcription
from manifold_mpc.mpc.solvers.base import Solver
from manifold_mpc.symbolic.batch import Batch, batch
from manifold_mpc.symbolic.calls import Call

_PROXIMAL_STEPS = 40
_NEAR = 1e-3  # a guess this close to a bound is taken to be on it
_INFEASIBLE = -1  # DAQP's exit flag
_KEPT_BYTES = 1e8  # of the condensed problems of recent tunings


class _LeastDistance:
    """Finds the shortest vector that satisfies the constraints of a condensed problem."""

    def __init__(self, nlp: Transcription, form: Condensed) -> None:
        self.form = form
        settings = nlp.model.problem.solver
        self._tolerance = settings.tolerance
        self._allowed = nlp.allowed_violation
        self._controllable = np.flatnonzero(np.abs(form.free).max(axis=1) > 1e-12)
        self._rows = rows = form.free[self._controllable]
        shapes = {"h": ca.Sparsity.diag(rows.shape[1]), "a": ca.Sparsity.dense(*rows.shape)}
        # DAQP measures a violation after it has scaled the row to length one.
        longest = np.linalg.norm(rows, axis=1).max(initial=1.0)
        own = {"primal_tol": settings.tolerance / longest, "iter_limit": settings.max_iterations}
        self._daqp = Call(ca.conic("qp", "daqp", shapes, {"error_on_fail": False, "daqp": own}))
        self._daqp.set(h=1.0, a=rows.ravel("F"), lbx=-np.inf, ubx=np.inf)
        self.iterations = 0
        self.infeasible = False
        self.multipliers = np.zeros(len(form.free))

    def __call__(
        self, low: np.ndarray, high: np.ndarray, sides: np.ndarray | None = None
    ) -> np.ndarray | None:
        """Returns the shortest y with low <= rows @ y <= high.

        `sides` guesses the active set: 1 at an upper bound, -1 at a lower one, and 0 elsewhere.
        """
        self.iterations += 1
        self.infeasible = False
        self.multipliers[:] = 0.0
        if low.max(initial=0) <= self._tolerance and high.min(initial=0) >= -self._tolerance:
            return np.zeros(self._rows.shape[1])
        bounds = low[self._controllable], high[self._controllable]
        y = None if sides is None else self._on_active_set(sides[self._controllable], *bounds)
        if y is None:
            y = self._search(*bounds)
        if y is None and self.infeasible:  # the boundary of the feasible set belongs to it
            y = self._search(bounds[0] - 10 * self._tolerance, bounds[1] + 10 * self._tolerance)
        if y is None:
            return None
        violated = self._violated(self.form.free @ y, low, high)
        if violated.any():
            violated[self._controllable] = False
            self.infeasible = bool(violated.any())  # by a constraint that no input affects
            return None
        return y

    def many(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the shortest y and its multipliers for each row of bounds; NaN on a failure."""
        y, multipliers = np.zeros((len(low), self._rows.shape[1])), np.zeros(low.shape)
        constrained = np.flatnonzero(
            np.maximum(low, -high).max(axis=1, initial=0) > self._tolerance
        )
        bounds = (each[np.ix_(constrained, self._controllable)] for each in (low, high))
        for row, *own in zip(constrained.tolist(), *bounds, strict=True):
            found = self._search(*own)
            y[row] = np.nan if found is None else found
            multipliers[row] = self.multipliers
        y[self._violated(y @ self.form.free.T, low, high).any(axis=1)] = np.nan
        return y, multipliers

    def _violated(self, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return ~(np.maximum(low - values, values - high) < self._allowed)

    def _on_active_set(
        self, sides: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray | None:
        """Returns the optimum if `sides` is its active set."""
        active = sides.nonzero()[0]
        if not 0 < len(active) <= self._rows.shape[1]:
            return None
        rows, side = self._rows[active], sides[active]
        bound = np.where(side > 0, high[active], low[active])
        try:
            multipliers = -np.linalg.solve(rows @ rows.T, bound)
        except np.linalg.LinAlgError:
            return None
        if not ((multipliers * side >= 0) | (low[active] == high[active])).all():
            return None
        y = -multipliers @ rows
        values = self._rows @ y
        error = np.maximum(low - values, values - high)
        error[active] = np.abs(values[active] - bound)
        if not error.max() <= self._tolerance:
            return None
        self.multipliers[self._controllable[active]] = multipliers
        return y

    def _search(self, low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
        if not len(low):
            return np.zeros(self._rows.shape[1])
        found = self._daqp(lba=low, uba=high)
        flag = self._daqp.stats()["return_status"]
        self.infeasible = flag == _INFEASIBLE
        if flag != 1:
            return None
        # CasADi does not pass on DAQP's count. It needs a step for each active constraint.
        self.iterations += int(np.count_nonzero(found["lam_a"]))
        self.multipliers[self._controllable] = found["lam_a"]
        return found["x"].copy()


class _Problems:
    """The condensed problems of one tuning: with every constraint hard, and with the slacks."""

    def __init__(self, nlp: Transcription, qp: Quadratic) -> None:
        self._nlp, self._qp = nlp, qp
        self.hard = _LeastDistance(nlp, Condensed(nlp, qp, slacks=False))

    @cached_property
    def soft(self) -> _LeastDistance | None:
        if not fits_dense_solver(self._nlp, slacks=True):
            return None
        return _LeastDistance(self._nlp, Condensed(self._nlp, self._qp, slacks=True))

    @cached_property
    def conclusive(self) -> bool:
        """Whether a failure to find a feasible point proves that there is none."""
        return self._nlp.may_be_infeasible and self.hard.form.well_conditioned()

    def hard_rows_conflict(self, known: np.ndarray) -> bool:
        form = self.hard.form
        values = form.known @ known
        soft = form.shares.any(axis=1)
        self.hard(form.low - values, np.where(soft, np.inf, form.high - values))
        return self.hard.infeasible


class Daqp(Solver):
    """A dual active-set method on the condensed problem, for convex quadratic programs."""

    name = "daqp"
    label = "DAQP"
    is_global = True
    may_hang = False
    uses_derivatives = False

    def __init__(self, formulations: Formulations) -> None:
        super().__init__(formulations)
        assert formulations.qp is not None
        self._qp = formulations.qp
        nlp = self._nlp
        columns = [] if self._qp.matrices is None else nlp.model.tunable_columns
        self._tuning = nlp.n_z + np.array(columns, int)
        """Where the program's parameter has the constants on which the matrices depend."""
        size = 64 * len(nlp.lbw) * (len(nlp.inputs) + len(nlp.slacks) + self._qp.offset.shape[1])
        self._problems = lru_cache(math.ceil(_KEPT_BYTES / (size + 1e5)))(self._condensed)
        if not self._tuning.size:
            self._problems()
        self._terms = Call(self._qp.terms)
        self._cost = Call(formulations.program.cost())
        self._iterations = 0

    @classmethod
    def suits(cls, formulations: Formulations) -> bool:
        return fits_dense_solver(formulations.nlp) and formulations.qp is not None

    def solve(self, parameter: np.ndarray, guess: Guess | None) -> Outcome:
        """Takes soft constraints as hard first: right if no multiplier exceeds a slack penalty."""
        began = time.perf_counter()
        nlp = self._nlp
        self._iterations = 0
        known = np.concatenate([parameter[: nlp.n_z], self._terms(p=parameter[nlp.n_z :])["t"]])
        if not np.isfinite(known).all():
            return Outcome("invalid number detected")
        try:
            problems = self._problems(*parameter[self._tuning].tolist())
        except np.linalg.LinAlgError:  # it is not convex at this tuning
            return Outcome("no convergence")
        hard = problems.hard
        w = self._optimum(hard, known, guess)
        infeasible = hard.infeasible
        if nlp.n_slack and (w is None or (hard.multipliers @ hard.form.shares > 1).any()):
            infeasible = infeasible and problems.hard_rows_conflict(known)
            soft = None if infeasible else problems.soft
            w = self._optimum(soft, known, guess) if soft else None
        if w is None:
            status = "infeasible" if infeasible and problems.conclusive else "no convergence"
            return Outcome(status, self._iterations, time.perf_counter() - began)
        if nlp.n_slack:
            w[nlp.slacks] = np.maximum(w[nlp.slacks], 0.0)
        cost = float(self._cost(w=w, p=parameter)["f"][0])
        return Outcome(
            "solved", self._iterations, time.perf_counter() - began, cost, Guess(w, warm=True)
        )

    @np.errstate(all="ignore")
    def solve_batch(
        self, parameters: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Solves the rows that need only one active-set search, with every constraint hard.

        Rows with matrices of their own have no work in common, and give None.
        """
        if self._tuning.size:
            return None
        nlp = self._nlp
        hard = self._problems().hard
        form = hard.form
        known = np.hstack([parameters[:, : nlp.n_z], self._many_terms(parameters[:, nlp.n_z :])])
        plain = np.isfinite(known).all(axis=1) & (not len(form.proximal_free))
        y = np.full((len(known), form.free.shape[1]), np.nan)
        iterations = np.ones(len(known), int)
        values = known[plain] @ form.known.T
        found, multipliers = hard.many(form.low - values, form.high - values)
        found[(multipliers @ form.shares > 1).any(axis=1)] = np.nan
        y[plain] = found
        iterations[plain] = 1 + np.count_nonzero(multipliers, axis=1)
        w = known @ form.w_known.T + y @ form.w_free.T
        return w, self._many_costs(w, parameters)[:, 0], iterations

    @cached_property
    def _many_terms(self) -> Batch:
        p = self._nlp.p
        return batch([p], self._qp.terms(p))

    @cached_property
    def _many_costs(self) -> Batch:
        return Batch(self._formulations.program.cost().expand())

    def _condensed(self, *tuning: float) -> _Problems:
        return _Problems(self._nlp, self._qp.tuned(np.array(tuning)))

    def _optimum(
        self, problem: _LeastDistance, known: np.ndarray, guess: Guess | None
    ) -> np.ndarray | None:
        form = problem.form
        sides = None
        problem.iterations = 0
        values = form.known @ known
        low, high = form.low - values, form.high - values
        if guess is not None and guess.warm:
            at = form.rows_at(guess.w, known)
            sides = np.where(at > form.high - _NEAR, 1, np.where(at < form.low + _NEAR, -1, 0))
        y = problem(low, high, sides)
        if y is not None and len(form.proximal_free):
            y = self._proximal(problem, known, y, low, high)
        self._iterations += problem.iterations
        return None if y is None else form.w_known @ known + form.w_free @ y

    def _proximal(
        self,
        problem: _LeastDistance,
        known: np.ndarray,
        y: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
    ) -> np.ndarray | None:
        """Runs proximal-point iterations, which remove the effect of the regularization."""
        form = problem.form
        tolerance = self._nlp.model.problem.solver.tolerance
        offset = form.proximal_known @ known
        target = np.zeros(len(y))
        for _ in range(_PROXIMAL_STEPS):
            target, before = (offset + form.proximal_free @ y) @ form.proximal_free, target
            if np.abs(target - before).max() <= tolerance * (1 + np.abs(target).max()):
                return y
            shift = form.free @ target
            step = problem(low - shift, high - shift, np.sign(problem.multipliers))
            if step is None:
                break
            y = target + step
        problem.infeasible = False
        return None
