"""Whether x* is near the training data, where a box around that would be nearly all empty.

export/nearness.py is the same in C.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class InDistributionTest:
    """The data fill a few principal directions, and only some parts of those.

    A point's distance is that to the nearest of `spots` along those directions, and that from
    their span across them. Each is in units of what is allowed.
    """

    centre: np.ndarray
    scale: np.ndarray
    axes: np.ndarray
    """(directions, n_x*), orthonormal."""
    along: np.ndarray
    """A factor for each direction."""
    spots: np.ndarray
    """(spots, directions), with those factors applied."""
    across: np.ndarray
    """(1,): the factor on what the directions leave."""

    def squared_distances(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two squared distances."""
        y = (x - self.centre) * self.scale
        s = y @ self.axes.T
        gaps = (s * self.along)[..., None, :] - self.spots
        return (gaps**2).sum(axis=-1).min(axis=-1), (((y - s @ self.axes) * self.across) ** 2).sum(
            -1
        )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.add(*self.squared_distances(x)) <= 1
