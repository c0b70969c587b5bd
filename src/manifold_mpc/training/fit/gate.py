"""Training the gate through the closed loop, by trying two heads from the same state.

The choice of a head has no gradient. So where the gate is least sure, one rollout begins with its
choice and one with a rival, and the gate learns to prefer the cheaper. Both heads are trained
there, so that each stays right a little beyond its own side of the boundary.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from manifold_mpc.training.fit.tuning import GATE

CHOSEN, RIVAL = slice(2, None, 4), slice(3, None, 4)
"""The rollouts of a batch that form the pairs. They have neither noise nor disturbances."""


class HeadPairs:
    """The states of one batch from which two heads are tried."""

    def __init__(
        self, candidates: np.ndarray, scores: Tensor, batch: int, rng: np.random.Generator
    ) -> None:
        """Picks the candidates at which another head's score is nearest the best, give or take."""
        values = scores.detach().numpy()
        chosen = values.argmax(axis=1)
        closeness = (values - values.max(axis=1, keepdims=True)) / GATE.exploration
        closeness += rng.gumbel(size=values.shape)
        closeness[np.arange(len(values)), chosen] = -np.inf
        rows = np.argsort(-closeness.max(axis=1))[: batch // 4]
        chosen, rival = chosen[rows], closeness[rows].argmax(axis=1)
        self._points = candidates[rows]
        self._lead = scores[rows, chosen] - scores[rows, rival]
        self.first_heads = np.full(batch, -1)
        """The head that gives each rollout's first control input, or -1 for the gate's."""
        self.first_heads[CHOSEN], self.first_heads[RIVAL] = chosen, rival

    def placed_in(self, points: np.ndarray) -> np.ndarray:
        """Returns a batch of initial states with the pairs in their places."""
        points = points.copy()
        points[CHOSEN] = points[RIVAL] = self._points
        return points

    def loss(self, weights: Tensor, costs: Tensor, penalties: Tensor) -> Tensor:
        """Returns the batch's loss, given the terms of each rollout's  L = w J + P.

        If the rival's L exceeds the chosen head's by d, at one common w, a pair contributes

            q L_chosen + (1 - q) L_rival + |d| log(1 + exp(-sign(d) (s_chosen - s_rival)))

        where s is a head's score, and q = sigmoid(d / tie). Neither factor goes below
        `least_share`.
        """
        common = torch.maximum(weights[CHOSEN], weights[RIVAL])
        regret = common * (costs[RIVAL] - costs[CHOSEN]) + penalties[RIVAL] - penalties[CHOSEN]
        regret = regret.detach().clamp(-GATE.max_regret, GATE.max_regret)
        shares = torch.ones_like(weights)
        shares[CHOSEN] = torch.sigmoid(regret / GATE.tie).clamp(min=GATE.least_share)
        shares[RIVAL] = torch.sigmoid(-regret / GATE.tie).clamp(min=GATE.least_share)
        misranking = regret.abs() * softplus(-regret.sign() * self._lead)
        return ((shares * (weights * costs + penalties)).sum() + misranking.sum()) / len(weights)
