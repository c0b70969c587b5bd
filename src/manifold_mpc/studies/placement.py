"""Three ways to pick some of many sensors. A set is a sorted tuple of their numbers."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

Set = tuple[int, ...]
_BEAM = 3


def search(
    error: Callable[[Set], float], prices: np.ndarray, most: int, enough: float
) -> dict[Set, float]:
    """Searches for good sets of at most `most` sensors, and returns the error of each one tried.

    This is a beam search: the best few sets of each size grow by one sensor, and the very best
    exchanges sensors while that helps. With unequal prices, the sets on the Pareto front of price
    and error grow too, and the cheapest one with an error below `enough` exchanges sensors.
    """
    errors: dict[Set, float] = {}
    candidates = range(len(prices))
    priced = bool(np.ptp(prices))

    def grown(sets: list[Set]) -> list[Set]:
        found = sorted({tuple(sorted({*s, i})) for s in sets for i in candidates if i not in s})
        errors.update({each: error(each) for each in found if each not in errors})
        return found

    def exchanged(best: Set, key: Callable[[Set], tuple[float, ...]]) -> Set:
        while True:
            near = grown([best[:i] + best[i + 1 :] for i in range(len(best))])
            if not key(better := min(near, key=key)) < key(best):
                return best
            best = better

    def price(each: Set) -> tuple[float, ...]:
        return max(errors[each], enough), prices[list(each)].sum(), errors[each]

    beam: list[Set] = [()]
    for _ in range(most):
        found = sorted(grown(beam), key=errors.__getitem__)
        beam = found[:_BEAM]
        if errors[found[0]] > enough / 3:
            beam.append(exchanged(found[0], lambda each: (errors[each],)))
        if priced:
            costs = np.array([prices[list(each)].sum() for each in found])
            pareto_front = np.flatnonzero(
                costs < np.minimum.accumulate(np.append(np.inf, costs[:-1]))
            )
            beam += [found[i] for i in pareto_front[-_BEAM:]] + [
                exchanged(min(found, key=price), price)
            ]
    return errors


def pivoted(readings: np.ndarray, size: int) -> Set:
    """Picks `size` sensors by pivoted QR on as many principal components (Manohar et al., 2018)."""
    centred = readings - readings.mean(axis=0)
    components = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :size]
    return tuple(sorted(linalg.qr(components.T, pivoting=True)[2][:size].tolist()))


def even(count: int, size: int) -> Set:
    """Picks `size` of `count` sensors, evenly spaced in the order in which they are listed."""
    return tuple(int((k + 0.5) * count / size) for k in range(size))
