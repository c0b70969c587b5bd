"""Maximizing a score over a box with differential evolution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, differential_evolution

from manifold_mpc.validation.nominal.tuning import OPTIMIZATION

# It takes rows of points, and gives minus infinity or NaN for one that does not count.
Score = Callable[[np.ndarray], np.ndarray]

_LIMIT = 1e6  # scores are clipped to this, as SciPy takes their standard deviation


@dataclass(frozen=True)
class Trials:
    """The points that a search has tried, apart from those that do not count, and their scores."""

    points: np.ndarray
    scores: np.ndarray
    ranges: np.ndarray
    """The width of the box in each variable."""

    def best(self, above: float = -np.inf) -> np.ndarray:
        """Returns a few distinct points with the highest scores, if those are `above` a level."""
        chosen: list[int] = []
        remaining = self.scores > above
        while remaining.any() and len(chosen) < OPTIMIZATION.proposals:
            chosen.append(int(np.where(remaining, self.scores, -np.inf).argmax()))
            distance = np.abs(self.points - self.points[chosen[-1]])
            remaining &= (distance > OPTIMIZATION.separation * self.ranges).any(axis=1)
        return self.points[chosen]

    def spread_out(self, above: float) -> np.ndarray:
        """Returns the points that score `above` a level, with one from each cell of a fine grid."""
        points = self.points[self.scores > above]
        cells = np.floor(points / (OPTIMIZATION.cell * np.where(self.ranges > 0, self.ranges, 1)))
        return points[np.unique(cells, axis=0, return_index=True)[1]]


def constraint_groups(constraints: np.ndarray) -> list[np.ndarray]:
    """Divides the indices of constraints among a few searches."""
    count = min(len(constraints), OPTIMIZATION.constraint_groups)
    return [constraints[first::count] for first in range(count)]


def maximize(
    score: Score,
    box: np.ndarray,
    seeds: np.ndarray,
    rng: np.random.Generator,
    spent: Callable[[], float],
    generations: int = OPTIMIZATION.generations,
    promising: float = np.inf,
) -> Trials:
    """Searches the box for the highest score, and returns all that it tried.

    `seeds` are the first population. `spent` gives the share of the caller's budget that is used.
    A search that has found a score above `promising` may take several times that budget, and
    several times the `generations`.
    """
    low, width = box[0], np.ptp(box, axis=0)
    visited, scores = [], []

    def objective(columns: np.ndarray) -> np.ndarray:
        visited.append(np.clip(columns.T, 0, 1))
        found = np.nan_to_num(score(low + width * visited[-1]), nan=-np.inf)
        scores.append(np.clip(found, -_LIMIT, _LIMIT))
        return -scores[-1]

    def should_stop(intermediate_result: OptimizeResult) -> bool:
        allowed = OPTIMIZATION.extension if -intermediate_result.fun > promising else 1
        return max(spent(), intermediate_result.nit / generations) >= allowed

    differential_evolution(
        objective,
        bounds=[(-OPTIMIZATION.overshoot, 1 + OPTIMIZATION.overshoot)] * len(low),
        init=(seeds - low) / np.where(width > 0, width, 1),
        strategy="currenttobest1bin",
        recombination=0.9,
        maxiter=OPTIMIZATION.extension * generations,
        tol=0,
        atol=OPTIMIZATION.spread,
        callback=should_stop,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=rng,
    )
    points, values = low + width * np.vstack(visited), np.concatenate(scores)
    counted = values > -_LIMIT
    return Trials(points[counted], values[counted], width)
