"""Sequential quadratic programming with exact Hessians, on the QPs of `reduction`.

Its work follows the model's sparsity, where Fatrop's grows with the cube of the number of states,
so it is the solver for large plants. It cannot tell that a problem is infeasible, and leaves
whatever is hard to IPOPT.
"""

import time
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from manifold_mpc.mpc.ocp.condensing import fits_dense_solver
from manifold_mpc.mpc.ocp.formulations import Formulations
from manifold_mpc.mpc.ocp.solution import Guess, Outcome
from manifold_mpc.mpc.solvers.base import Solver
from manifold_mpc.mpc.solvers.reduction import Layout, Reduced
from manifold_mpc.symbolic.calls import Call

_MAX_ITERATIONS = 60
_FEW_SLACKS = 30  # more are held at zero until one is needed
_HALVINGS = 6  # of the step, in the line search
_MEMORY = 3  # the line search is non-monotone: a step must improve on the worst of so many iterates
_NEWTON_STEPS = 12  # of a simulation


class _Iterate(NamedTuple):
    cost: float
    values: np.ndarray
    """The unknowns, then the path constraints, as in `Layout`."""
    violations: np.ndarray
    total_violation: float

    def merit(self, penalty: float) -> float:
        return self.cost + penalty * self.total_violation


class Sqp(Solver):
    """A line-search SQP method with an l1 merit function."""

    name = "sqp"
    label = "SQP"
    may_hang = False

    def __init__(self, formulations: Formulations) -> None:
        super().__init__(formulations)
        self._layout = Layout(self._nlp)
        self._may_free_slacks = fits_dense_solver(self._nlp, slacks=True, sparse=True)
        self._subproblems: dict[bool, Reduced] = {}

    @classmethod
    def suits(cls, formulations: Formulations) -> bool:
        return fits_dense_solver(formulations.nlp, sparse=True)

    @np.errstate(all="ignore")
    def solve(self, parameter: np.ndarray, guess: Guess | None) -> Outcome:
        assert guess is not None
        nlp = self._nlp
        derivatives = self._derivatives
        began = time.perf_counter()
        tolerance = nlp.model.problem.solver.tolerance
        max_iterations = min(_MAX_ITERATIONS, nlp.model.problem.solver.max_iterations)
        w = guess.w.copy()
        w[: nlp.n_z] = parameter[: nlp.n_z]
        lam_g = guess.lam_g + np.zeros(len(nlp.lbg))
        lam_bounds = np.append(guess.lam_w + np.zeros(len(w)), lam_g[self._layout.others])
        free_slacks = len(nlp.slacks) <= _FEW_SLACKS or bool(
            w[nlp.slacks].max() > 1e-6 and self._may_free_slacks
        )
        history = [self._iterate(derivatives(w=w, p=parameter, lam=lam_g), w)]
        penalty = 0.0
        iteration = relaxed_steps = 0
        while iteration < max_iterations:
            iteration += 1
            subproblem = self._subproblem(free_slacks=free_slacks)
            step = subproblem.step(history[-1].values, lam_bounds)
            if not free_slacks and (
                step is None or not step.is_feasible or step.lam_bounds[nlp.slacks].max() > 0
            ):
                if not self._may_free_slacks:
                    break
                free_slacks = True
                continue
            if step is None:
                break
            if not step.is_feasible:
                relaxed_steps += 1
            if relaxed_steps > max_iterations // 4:
                break
            direction = step.direction[: len(w)]
            largest_multiplier = np.abs(step.lam_g).max()
            primal_change = np.abs(direction).max()
            dual_change = np.abs(step.lam_g - lam_g).max() / max(largest_multiplier, 1)
            # The error that is left after a step is of the order of its square.
            error = max(primal_change * max(primal_change, dual_change), step.bias)
            if step.is_feasible and error <= tolerance:
                optimum = Guess(
                    w + direction, warm=True, lam_w=step.lam_bounds[: len(w)], lam_g=step.lam_g
                )
                end = self._iterate(self._values(w=optimum.w, p=parameter), optimum.w)
                if end.violations.max() <= 10 * tolerance and np.isfinite(end.cost):
                    seconds = time.perf_counter() - began
                    return Outcome("solved", iteration, seconds, end.cost, optimum)
            penalty = max(
                1.5 * largest_multiplier, 1.5 * np.abs(step.lam_bounds).max(), penalty / 2
            )
            worst_merit = max(each.merit(penalty) for each in history[-_MEMORY:])
            for halvings in range(_HALVINGS + 1):
                length = 0.5**halvings
                trial_w = w + length * direction
                trial_lam = lam_g + length * (step.lam_g - lam_g)
                if halvings:
                    trial = self._iterate(self._values(w=trial_w, p=parameter), trial_w)
                else:  # the full step is usually taken, and then its derivatives are needed
                    trial = self._iterate(derivatives(w=trial_w, lam=trial_lam), trial_w)
                if trial.merit(penalty) <= worst_merit + tolerance:
                    break
            else:
                break
            if halvings:
                derivatives(w=trial_w, lam=trial_lam)
            w = trial_w
            lam_g = trial_lam
            lam_bounds = step.lam_bounds
            history.append(trial)
        return Outcome("no convergence", iteration, time.perf_counter() - began)

    @np.errstate(all="ignore")
    def simulate(self, parameter: np.ndarray, w: np.ndarray) -> np.ndarray | None:
        """Solves the model's equations over the whole horizon by Newton's method."""
        subproblem = self._subproblem(free_slacks=len(self._nlp.slacks) <= _FEW_SLACKS)
        for _ in range(_NEWTON_STEPS):
            values = self._iterate(self._derivatives(w=w, p=parameter), w).values
            step = subproblem.eliminate(values)[: len(w), 0]
            size = np.abs(step).max()
            w = w + step / max(size, 1)
            if size < 1e-5:
                return w
        return None

    def warm_start_shift(self, states: np.ndarray, steps: int) -> int:
        """Near a steady state, a solution that drifts only at its end is the same a step later."""
        motion = np.abs(np.diff(states, axis=0) / self._nlp.scaling.x_scale).max(axis=1)
        return steps if motion[:steps].sum() > motion.max() / 2 else 0

    @cached_property
    def _derivatives(self) -> Call:
        """Everything that a subproblem needs, in arrays that the subproblems read in place."""
        functions = self._formulations.functions
        w, p, _, multipliers = functions["nlp_hess_l"].mx_in()
        g, jacobian = functions["nlp_jac_g"](w, p)
        inputs = {"w": w, "p": p, "lam": multipliers}
        outputs = {
            "f": ca.densify(functions["nlp_f"](w, p)),
            "g": g,
            "jac": ca.vertcat(ca.sparsity_cast(jacobian, ca.Sparsity.dense(jacobian.nnz())), -1),
            "hess": functions["nlp_hess_l"](w, p, 1, multipliers)[1],
            "grad": functions["nlp_grad_f"](w, p),
        }
        return Call(ca.Function("derivatives", inputs | outputs, list(inputs), list(outputs)))

    @cached_property
    def _values(self) -> Call:
        functions = self._formulations.functions
        w, p = functions["nlp_f"].mx_in()
        outputs = [ca.densify(functions["nlp_f"](w, p)), functions["nlp_g"](w, p)]
        return Call(ca.Function("values", [w, p], outputs, ["w", "p"], ["f", "g"]))

    def _subproblem(self, free_slacks: bool) -> Reduced:
        if free_slacks not in self._subproblems:
            self._subproblems[free_slacks] = Reduced(
                self._formulations, self._layout, self._derivatives, slacks=free_slacks
            )
        return self._subproblems[free_slacks]

    def _iterate(self, evaluated: dict[str, np.ndarray], w: np.ndarray) -> _Iterate:
        layout = self._layout
        g = evaluated["g"]
        values = np.concatenate([w, g[layout.others]])
        violations = np.maximum(np.maximum(layout.low - values, values - layout.high), 0)
        violations[layout.value_of] += np.abs(g) * layout.defining
        return _Iterate(float(evaluated["f"][0]), values, violations, float(violations.sum()))
