"""Detectability: every mode of the plant that no sensor sees must decay by itself."""

from collections.abc import Sequence

import numpy as np

from manifold_mpc.config.output_feedback import OutputFeedbackSettings
from manifold_mpc.model.model import Model
from manifold_mpc.model.sensors import Linearization, linearizations, unit_rows

_SLOWEST_DECAY = 1e-5  # in one sample: a slower mode counts as an integrator
_TOLERANCE = 1e-6


def undetectable(model: Model, settings: OutputFeedbackSettings, every: Sequence[int]) -> list[str]:
    """Returns the states and parameters that take part in an unobservable mode that persists.

    `every` gives the samples between the readings of each sensor. A nonlinear plant is linearized
    at random points. What the sensors see at the best of them counts as observable, and the rest
    must decay at each point where they see that much.
    """
    names = [*model.problem.states, *settings.estimate]
    plants = linearizations(model, settings)
    if not plants:
        return names
    periods, projectors = np.array(every), []
    for plant in plants:
        projectors.append(_unobservable(plant, periods))
        if np.trace(projectors[-1]) < 0.5:
            return []
    fewest = min(map(np.trace, projectors))
    shares = [
        np.diag(_intersection(projector, _persistent(plant)))
        for plant, projector in zip(plants, projectors, strict=True)
        if np.trace(projector) < fewest + 0.5
    ]
    return [name for name, share in zip(names, np.max(shares, 0), strict=True) if share > 1e-6]


def _unobservable(plant: Linearization, periods: np.ndarray) -> np.ndarray:
    """Returns the orthogonal projector onto what no sensor sees at its own rate."""
    projector = np.eye(len(plant.change))
    for period in np.unique(periods):
        change = plant.change
        if period > 1 and _has_aliasing(plant, period):
            change = np.linalg.matrix_power(plant.transition(), period) - np.eye(len(change))
            change = np.nan_to_num(change, posinf=0, neginf=0)
            change[np.abs(change) < _TOLERANCE] = 0  # or rounding would tell the modes apart
        unseen = _unobservable_projector(change, plant.sensed[periods == period])
        projector = _intersection(projector, unseen)
    return projector


def _has_aliasing(plant: Linearization, period: int) -> bool:
    """Whether two different persistent modes look alike when read once in `period` samples.

    Nothing else can make a slow sensor see less of those modes than a fast one does.
    """
    eigenvalues = np.linalg.eigvals(plant.change).astype(complex)
    eigenvalues = eigenvalues[[_persists(plant, each) for each in eigenvalues]]
    exponents = eigenvalues if plant.continuous else np.log(1 + eigenvalues)
    turns = (exponents[:, None] - exponents) * period / (2j * np.pi)
    whole = np.round(turns.real)
    return bool(((whole != 0) & (np.abs(turns - whole) < _TOLERANCE)).any())


def _persists(plant: Linearization, eigenvalue: complex) -> bool:
    growth = eigenvalue.real if plant.continuous else abs(1 + eigenvalue) - 1
    return bool(growth > -_SLOWEST_DECAY)


def _persistent(plant: Linearization) -> np.ndarray:
    """Returns the orthogonal projector onto the modes that do not decay."""
    from scipy.linalg import schur  # SciPy is slow to import

    _, vectors, count = schur(
        plant.change, sort=lambda real, imaginary: _persists(plant, complex(real, imaginary))
    )
    return vectors[:, :count] @ vectors[:, :count].T


def _intersection(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Returns the orthogonal projector onto the intersection of two projectors' ranges."""
    identity = np.eye(len(first))
    _, sizes, directions = np.linalg.svd(np.vstack([identity - first, identity - second]))
    shared = directions[sizes < _TOLERANCE]
    return shared.T @ shared


def _unobservable_projector(change: np.ndarray, sensed: np.ndarray) -> np.ndarray:
    """Returns the orthogonal projector onto the unobservable subspace."""
    left, new = np.eye(len(change)), unit_rows(sensed)
    while len(new):
        _, sizes, directions = np.linalg.svd(new @ left, full_matrices=False)
        new = directions[sizes > 1e-9]
        left = left - new.T @ new
        new = new @ change / max(np.linalg.norm(change, 2), 1e-300)
    return left
