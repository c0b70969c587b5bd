"""A quadratic program without its states: the shortest y that satisfies linear constraints.

The states are not eliminated in terms of the inputs, which is ill-conditioned for an unstable
plant. y is the inputs' distance from the unconstrained optimal feedback, which a Riccati recursion
finds, in units that make the Hessian the identity.
"""

import numpy as np

from manifold_mpc.mpc.ocp.quadratic import Quadratic
from manifold_mpc.mpc.ocp.transcription import Transcription

# A direction without curvature is given some, which proximal iterations then take back.
_FLAT = 1e-10
_REGULARIZATION = 1e-4
_SLACK_REGULARIZATION = 1e-2  # of the slack penalty, for a violation of the row's own size

# DAQP is dense. Beyond these sizes a solver that follows the stages is the better choice.
_MAX_FREE = 400
_MAX_ENTRIES = 500_000


def fits_dense_solver(nlp: Transcription, *, slacks: bool = False, sparse: bool = False) -> bool:
    """Tells whether the problem is small enough for DAQP once the states are eliminated.

    `slacks` counts them as free variables. With `sparse`, the elimination follows the sparsity.
    """
    free = nlp.model.horizon * (nlp.model.n_u + (nlp.n_slack if slacks else 0))
    entries = free * max(len(nlp.lbg), len(nlp.lbw))
    return free <= _MAX_FREE and entries <= _MAX_ENTRIES * (10 if sparse else 1)


class Condensed:
    """With known = [z_0, t], the unknowns are w = `w_known` @ known + `w_free` @ y.

    The rows are `low` <= `known` @ known + `free` @ y <= `high`. They are the path constraints,
    then the bounded unknowns. Without `slacks`, every slack is held at zero.
    """

    def __init__(self, nlp: Transcription, qp: Quadratic, slacks: bool) -> None:
        self._nlp = nlp
        self._qp = qp
        self._n_known = nlp.n_z + qp.offset.shape[1]
        self._chosen = np.arange(nlp.n_z, nlp.n_z + nlp.model.n_u)
        if slacks:
            self._chosen = np.append(self._chosen, np.arange(nlp.width - nlp.n_slack, nlp.width))
        self._stage, self._step = self._eliminate_inner_points()
        w, path, proximals = self._simulate(self._feedback())
        n = self._n_known
        self.w_known, self.w_free = w[:, :n].copy(), w[:, n:].copy()
        self.proximal_known, self.proximal_free = proximals[:, :n].copy(), proximals[:, n:].copy()

        stage, row = np.nonzero(nlp.used)
        is_path = (row >= nlp.n_z + nlp.n_inner) & (row < nlp.used.shape[1] - nlp.n_z)
        bounded = np.isfinite(nlp.lbw) | np.isfinite(nlp.ubw)
        if not slacks:
            bounded[nlp.slacks] = False
        self._bounded = np.flatnonzero(bounded)
        stage, row = stage[is_path], row[is_path]
        rows = np.vstack([path[stage, row], w[bounded]])
        self.known, self.free = rows[:, :n].copy(), rows[:, n:].copy()
        self.low = np.concatenate([nlp.lbg[is_path], nlp.lbw[bounded]])
        self.high = np.concatenate([nlp.ubg[is_path], nlp.ubw[bounded]])
        self._path = stage, row

        # How much of its slack penalty a multiplier of one on each row uses up.
        own = slice(nlp.width - nlp.n_slack, nlp.width)
        shares = np.zeros((len(rows), nlp.model.horizon, nlp.n_slack))
        shares[np.arange(len(row)), stage] = -qp.jacobian[row, own] / qp.gradient[own, 0]
        self.shares = shares.reshape(len(rows), len(nlp.slacks))

    def rows_at(self, w: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Returns the rows' values at any unknowns, whether or not those follow the model."""
        nlp, qp = self._nlp, self._qp
        if not len(self._path[0]):
            return w[self._bounded]
        table = w[: -nlp.n_z].reshape(-1, nlp.width) @ qp.jacobian.T + qp.offset @ known[nlp.n_z :]
        return np.concatenate([table[self._path], w[self._bounded]])

    def well_conditioned(self) -> bool:
        """Tells whether rows that look dependent are so, as a proof of infeasibility needs."""
        n_z, horizon = self._nlp.n_z, self._nlp.model.horizon
        radius = np.abs(np.linalg.eigvals(self._step[:n_z, :n_z])).max()
        return bool(radius < 1e4 ** (1 / horizon) and np.linalg.cond(self.w_free) < 1e5)

    def _eliminate_inner_points(self) -> tuple[np.ndarray, np.ndarray]:
        """A stage's unknowns and the next [z, t], from [z, t, the chosen unknowns]."""
        nlp, qp, n, n_z = self._nlp, self._qp, self._n_known, self._nlp.n_z
        identity = np.eye(n + len(self._chosen))
        stage, terms = np.zeros((nlp.width, len(identity))), identity[n_z:n]
        stage[:n_z], stage[self._chosen] = identity[:n_z], identity[n:]
        residuals = slice(n_z, n_z + nlp.n_inner)
        inner = slice(n_z + nlp.model.n_u, n_z + nlp.model.n_u + nlp.n_inner)
        known_part = qp.jacobian[residuals] @ stage + qp.offset[residuals] @ terms
        stage[inner] = -np.linalg.solve(qp.jacobian[residuals, inner], known_part)
        return stage, np.vstack([-qp.jacobian[:n_z] @ stage - qp.offset[:n_z] @ terms, terms])

    def _feedback(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each stage: K and L of chosen = K [z, t] + L y, and the added curvature's root."""
        nlp, qp, n, n_z = self._nlp, self._qp, self._n_known, self._nlp.n_z
        n_u, stage = nlp.model.n_u, self._stage
        cross = stage.T @ qp.gradient @ np.eye(stage.shape[1])[n_z:n]
        costs = [stage.T @ hessian @ stage + cross + cross.T for hessian in qp.hessians]
        to_go = np.zeros((n, n))
        to_go[:n_z] = np.hstack([qp.end_hessian, qp.end_gradient])
        to_go[n_z:, :n_z] = qp.end_gradient.T
        penalties = qp.gradient[self._chosen[n_u:], 0]
        roots = np.sqrt(_SLACK_REGULARIZATION * penalties * nlp.slack_unit[: len(penalties)])
        slack_proximal = roots[:, None] * np.eye(len(self._chosen))[n_u:]
        laws = []
        for k in reversed(range(nlp.model.horizon)):
            total = costs[min(k, 1)] + self._step.T @ to_go @ self._step
            curvatures, directions = np.linalg.eigh(total[n : n + n_u, n : n + n_u])
            flat = directions.T[curvatures < _FLAT * max(curvatures[-1], 1.0)]
            proximal = np.vstack(
                [_REGULARIZATION**0.5 * np.pad(flat, [(0, 0), (0, len(penalties))]), slack_proximal]
            )
            root = np.linalg.inv(np.linalg.cholesky(total[n:, n:] + proximal.T @ proximal))
            half = root @ total[n:, :n]
            to_go = total[:n, :n] - half.T @ half
            to_go = (to_go + to_go.T) / 2
            laws.append((-root.T @ half, root.T, proximal))
        return laws[::-1]

    def _simulate(
        self, laws: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the unknowns, rows and regularized directions, as matrices on [known, y]."""
        qp, n, n_z, size = self._qp, self._n_known, self._nlp.n_z, len(self._chosen)
        state = np.eye(n, n + size * len(laws))
        unknowns, rows, proximals = [], [], []
        for k, (gain, root, proximal) in enumerate(laws):
            chosen = gain @ state
            chosen[:, n + k * size : n + (k + 1) * size] += root
            both = np.vstack([state, chosen])
            unknowns.append(self._stage @ both)
            rows.append(qp.jacobian @ unknowns[-1] + qp.offset @ state[n_z:])
            proximals.append(proximal @ chosen)
            state = self._step @ both
        return np.vstack([*unknowns, state[:n_z]]), np.array(rows), np.vstack(proximals)
