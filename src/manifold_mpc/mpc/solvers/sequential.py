"""Sequential quadratic programming with exact Hessians, on the QPs of `reduction`.

From a near guess it needs two or three steps, where an interior-point method needs eight. Its work
follows the model's sparsity, where Fatrop's grows with the cube of the number of states. It cannot
tell that a problem is infeasible, and leaves whatever is hard to the other solvers.
"""

import time
from functools import cache
from pathlib import Path

import casadi as ca
import numpy as np

from manifold_mpc.mpc.ocp.solution import Guess, Outcome
from manifold_mpc.mpc.ocp.transcription import Transcription
from manifold_mpc.mpc.solvers.active_set import fits
from manifold_mpc.mpc.solvers.reduction import Layout, Reduced
from manifold_mpc.symbolic.calls import Call

_FEW_SLACKS = 30  # more are held at zero until one is needed
_HALVINGS = 6
_MEMORY = (
    3  # a step must improve on the worst of so many, as a good one may first make things worse
)


class Sequential:
    def __init__(
        self, nlp: Transcription, functions: dict[str, ca.Function], library: Path | None
    ) -> None:
        """`functions` are Fatrop's."""
        self._nlp, self._layout = nlp, (layout := Layout(nlp))
        w, p, _, multipliers = functions["nlp_hess_l"].mx_in()
        f, (g, jacobian) = functions["nlp_f"](w, p), functions["nlp_jac_g"](w, p)
        hessian = functions["nlp_hess_l"](w, p, 1, multipliers)[1]
        entries = ca.vertcat(ca.sparsity_cast(jacobian, ca.Sparsity.dense(jacobian.nnz())), -1)
        outputs = {"f": ca.densify(f), "g": g, "jac": entries, "hess": hessian}
        outputs["grad"] = functions["nlp_grad_f"](w, p)
        inputs = {"w": w, "p": p, "lam": multipliers}
        self._derivatives = derivatives = Call(
            ca.Function("derivatives", inputs | outputs, list(inputs), list(outputs))
        )
        values = [ca.densify(f), functions["nlp_g"](w, p)]
        self._values = Call(ca.Function("values", [w, p], values, ["w", "p"], ["f", "g"]))
        patterns = jacobian.sparsity(), hessian.sparsity()
        self._reduced = cache(
            lambda slacks: Reduced(nlp, layout, derivatives, patterns, library, slacks)
        )
        self._may_soften = fits(nlp, slacks=True, sparse=True)

    @np.errstate(all="ignore")
    def __call__(self, parameter: np.ndarray, guess: Guess, most: int) -> Outcome:
        began, nlp, layout = time.perf_counter(), self._nlp, self._layout
        w, lam_g = guess.w.copy(), guess.lam_g + np.zeros(len(nlp.lbg))
        w[: nlp.n_z], tolerance = parameter[: nlp.n_z], nlp.model.problem.solver.tolerance
        limits = np.append(guess.lam_w + np.zeros(len(w)), lam_g[layout.others])
        soft = len(nlp.slacks) <= _FEW_SLACKS or (w[nlp.slacks].max() > 1e-6 and self._may_soften)
        history = [self._at(self._derivatives(w=w, p=parameter, lam=lam_g), w)]
        iteration, price, relaxed = 0, 0.0, 0
        while iteration < most:
            iteration += 1
            found = self._reduced(bool(soft)).step(history[-1][2], limits)
            if not soft and (found is None or not found[3] or found[1][nlp.slacks].max() > 0):
                if not (soft := self._may_soften):
                    break
                continue
            if found is None or (relaxed := relaxed + (not found[3])) > most // 4:
                break
            step, new_limits, new_lam, keeps = found
            step, largest = step[: len(w)], np.abs(new_lam).max()
            size, change = np.abs(step).max(), np.abs(new_lam - lam_g).max() / max(largest, 1)
            # What is left after a step is of the order of its square.
            error = max(size * max(size, change), self._reduced(bool(soft)).bias)
            if keeps and error <= tolerance:
                optimum = Guess(w + step, True, new_limits[: len(w)], new_lam)
                cost, _, _, broken = self._at(self._values(w=optimum.w, p=parameter), optimum.w)
                if broken.max() <= 10 * tolerance and np.isfinite(cost):
                    return Outcome("solved", iteration, time.perf_counter() - began, cost, optimum)
            price = max(1.5 * largest, 1.5 * np.abs(new_limits).max(), price / 2)
            worst = max(cost + price * sum_ for cost, sum_, _, _ in history[-_MEMORY:])
            for halvings in range(_HALVINGS + 1):
                share = 0.5**halvings
                trial, lam = w + share * step, lam_g + share * (new_lam - lam_g)
                at = (
                    self._values(w=trial, p=parameter)
                    if halvings
                    else self._derivatives(w=trial, lam=lam)
                )
                state = self._at(at, trial)
                if state[0] + price * state[1] <= worst + tolerance:
                    break
            else:
                break
            if halvings:
                self._derivatives(w=trial, lam=lam)
            w, lam_g, limits = trial, lam, new_limits
            history.append(state)
        return Outcome("no convergence", iteration, time.perf_counter() - began)

    @np.errstate(all="ignore")
    def simulated(self, parameter: np.ndarray, w: np.ndarray) -> np.ndarray | None:
        """The unknowns with the states that their moves lead to, by Newton's method."""
        reduced = self._reduced(len(self._nlp.slacks) <= _FEW_SLACKS)
        for _ in range(12):
            values = self._at(self._derivatives(w=w, p=parameter), w)[2]
            step = reduced.eliminate(values)[: len(w), 0]
            size = np.abs(step).max()
            w = w + step / max(size, 1)
            if size < 1e-5:
                return w
        return None

    def _at(
        self, found: dict[str, np.ndarray], w: np.ndarray
    ) -> tuple[float, float, np.ndarray, np.ndarray]:
        """The cost, the sum of all violations, the values, and each one's violation."""
        layout, g = self._layout, found["g"]
        values = np.concatenate([w, g[layout.others]])
        broken = np.maximum(np.maximum(layout.low - values, values - layout.high), 0)
        broken[layout.value_of] += np.abs(g) * layout.defining
        return float(found["f"][0]), float(broken.sum()), values, broken
