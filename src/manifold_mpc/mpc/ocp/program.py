"""The whole program's functions and derivatives, put together from those of one stage.

Differentiating one stage symbolically and calling it in a loop keeps the generated C small
whatever the horizon, and is faster than differentiating through the loop.
"""

import casadi as ca
import numpy as np

from manifold_mpc.mpc.ocp.transcription import Transcription

FUNCTIONS = ("nlp_f", "nlp_g", "nlp_grad_f", "nlp_jac_g", "nlp_hess_l")


class Program:
    """The cost `f` and the constraints `g` over the horizon, as expressions in the unknowns `w`."""

    def __init__(self, nlp: Transcription) -> None:
        self.nlp = nlp
        self.horizon = nlp.model.horizon
        n_z = nlp.n_z
        self.w = ca.MX.sym("x", nlp.width * self.horizon + n_z)
        self.parameter = ca.MX.sym("p", n_z + nlp.p.numel())
        initial_state, self.p = ca.vertsplit(self.parameter, [0, n_z, self.parameter.numel()])
        index = ca.DM(range(self.horizon)).T
        self._stages = [ca.reshape(self.w[:-n_z], nlp.width, self.horizon), self.p, index]
        self._local = nlp.stage.sx_in()
        self._cost, self._rows = nlp.stage(*self._local)
        self._kept = np.flatnonzero(nlp.used).tolist()

        # What a stage cannot see is linear: the next stage's z, and the initial state.
        height = nlp.used.shape[1]
        stage, i = np.divmod(np.arange(self.horizon * n_z), n_z)
        rows, columns = (stage * height + i).tolist(), ((stage + 1) * nlp.width + i).tolist()
        link = ca.DM.triplet(rows, columns, ca.DM.ones(len(rows)), nlp.used.size, self.w.numel())
        self._link = link[self._kept, :]
        first = int(nlp.used[0].sum())
        offset = ca.vertcat(ca.MX(first - n_z, 1), initial_state, ca.MX(len(self._kept) - first, 1))
        (costs,), (table,) = self._each(self._cost), self._each(self._rows)
        self.f = ca.sum2(costs) + nlp.terminal(self.w[-n_z:], self.p)
        self._linear = self._link @ self.w - offset
        self.g = self._constraints(table)
        self.symbolic = {"x": self.w, "p": self.parameter, "f": self.f, "g": self.g}

    def _each(
        self, *values: ca.SX, extra: tuple[list[ca.SX], list[ca.MX]] = ([], [])
    ) -> list[ca.MX]:
        """Returns the values at every stage, side by side."""
        function = ca.Function("stage", self._local + extra[0], list(values), {"cse": True})
        return function.map(self.horizon).call(self._stages + extra[1])

    def _constraints(self, table: ca.MX) -> ca.MX:
        return ca.densify(ca.vec(table)[self._kept] + self._linear)

    def _diagonal(self, blocks: ca.MX, block: ca.SX, last: ca.MX) -> ca.MX:
        pattern = ca.diagcat(*[block.sparsity()] * self.horizon)
        return ca.diagcat(ca.sparsity_cast(blocks, pattern), last)

    def cost(self) -> ca.Function:
        """Returns the scaled cost as a function of the unknowns and the parameter."""
        return ca.Function(
            "cost", [self.w, self.parameter], [ca.densify(self.f)], ["w", "p"], ["f"]
        )

    def functions(self) -> dict[str, ca.Function]:
        """Returns the functions under the names, and with the outputs, that Fatrop looks for."""
        nlp = self.nlp
        w_k = self._local[0]
        z, p = nlp.terminal.sx_in()
        terminal = ca.Function("end", [z, p], ca.hessian(nlp.terminal(z, p), z))
        end_hessian, end_gradient = terminal(self.w[-nlp.n_z :], self.p)
        (gradients,) = self._each(ca.gradient(self._cost, w_k))
        gradient = ca.densify(ca.vertcat(ca.vec(gradients), end_gradient))

        block = ca.jacobian(self._rows, w_k)
        table, blocks = self._each(self._rows, block)
        jacobian = self._diagonal(blocks, block, ca.MX(0, nlp.n_z))[self._kept, :] + self._link

        lam_f, lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", len(self._kept))
        spread = ca.MX.zeros(nlp.used.size)
        spread[self._kept] = lam_g
        sigma, lam = ca.SX.sym("sigma"), ca.SX.sym("lam", self._rows.numel())
        block, stage_gradient = ca.hessian(sigma * self._cost + ca.dot(lam, self._rows), w_k)
        multipliers = [sigma, lam], [lam_f, ca.reshape(spread, -1, self.horizon)]
        blocks, gradients = self._each(block, stage_gradient, extra=multipliers)
        whole = ca.vertcat(ca.vec(gradients), lam_f * end_gradient) + self._link.T @ lam_g
        second = [ca.densify(whole), self._diagonal(blocks, block, lam_f * end_hessian)]
        outputs = {
            "nlp_f": [self.f],
            "nlp_g": [self.g],
            "nlp_grad_f": [gradient],
            "nlp_jac_g": [self._constraints(table), jacobian],
            "nlp_hess_l": second,
        }
        inputs = [self.w, self.parameter, lam_f, lam_g]
        return {
            name: ca.Function(name, inputs if name == "nlp_hess_l" else inputs[:2], values)
            for name, values in outputs.items()
        }
