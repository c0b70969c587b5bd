"""An out-of-distribution test, for training data that fill little of their bounding box.

export/c/source.distribution.j2 is the same in C.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class InDistributionTest:
    """Tells whether x* is near the training data. Its field names are in saved files.

    The data lie along a few principal axes. A point's distance has two parts: that to the nearest
    cluster centre in `spots` along those axes, and that from the subspace which they span. Both are
    scaled so that a distance of one is the threshold.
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
        """Returns the squared distances along the principal axes and across them."""
        from_centres, from_subspace = self._offsets(x)
        return (from_centres**2).sum(axis=-1).min(axis=-1), (from_subspace**2).sum(axis=-1)

    def steepest_variable(self, x: np.ndarray) -> np.ndarray:
        """Returns for each row the index of the scaled variable that affects its distance most."""
        from_centres, from_subspace = self._offsets(x)
        nearest = from_centres[np.arange(len(x)), (from_centres**2).sum(axis=2).argmin(axis=1)]
        gradient = (nearest * self.along) @ self.axes + from_subspace * self.across
        return np.abs(gradient).argmax(axis=1)

    def _offsets(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y = (x - self.centre) * self.scale
        s = y @ self.axes.T
        return (s * self.along)[..., None, :] - self.spots, (y - s @ self.axes) * self.across

    def __call__(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.add(*self.squared_distances(x)) <= 1
