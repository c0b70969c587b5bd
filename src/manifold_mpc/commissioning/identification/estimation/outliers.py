"""Deciding with the model which readings are bad."""

from dataclasses import replace

import numpy as np

from manifold_mpc.commissioning.identification.estimation.likelihood import Likelihood

_LONGEST_FAULTS = 0.15  # the share of a sensor's readings that excursions may take


def gates(likelihood: Likelihood) -> np.ndarray:
    """Returns each sensor's gate, in standard deviations."""
    model = likelihood.kalman.model
    sensors = map(model.equations.system.sensor, model.samples.sensors)
    return np.array([sensor.gate or np.inf for sensor in sensors])


def screened(
    likelihood: Likelihood, parameters: np.ndarray, suspect: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns a mask of the readings to use, and one of those that are now suspect.

    A reading beyond its sensor's gate is bad if it is suspect or isolated. So are the readings
    between a jump and its return. Any other series of errors is the model's fault, and must count.
    """
    valid, limits = likelihood.kalman.samples.valid, gates(likelihood)
    # The filter has nothing to compare its first readings with.
    valid = valid & (replace(likelihood, used=valid).counted | ~suspect)
    found = replace(likelihood, used=valid).innovations(parameters, limits, once=~suspect)
    used, suspect = valid.copy(), suspect.copy()
    for i, column in enumerate(valid.T):
        beyond = np.abs(found.normalized[column, 0, i]) >= limits[i]
        errors, trusted = found.errors[column, 0, i], ~suspect[column, i]
        unexpected = np.pad(beyond & trusted, 1)
        # A jump's first reading may be suspect, but the next one confirms it.
        confirmed = np.append((errors[1:] / errors[:-1] > 0.5) & trusted[1:], False)
        lasting = (beyond & confirmed) | (unexpected[1:-1] & (unexpected[:-2] | unexpected[2:]))
        displaced = _excursions(errors, lasting)
        used[column, i] = ~(beyond & ~lasting) & ~displaced
        suspect[column, i] |= displaced
    return used, suspect


def _excursions(errors: np.ndarray, lasting: np.ndarray) -> np.ndarray:
    """Returns a mask of the readings between jumps, if each is soon undone by the next."""
    mask = np.zeros(len(errors), bool)
    jumps = np.flatnonzero(lasting & ~np.append(False, lasting[:-1]))
    if len(jumps) % 2 == 0:
        away, back = jumps[::2], jumps[1::2]
        ratios = -errors[back] / errors[away]
        if ((ratios > 1 / 3) & (ratios < 3)).all():
            for first, last in zip(away, back, strict=True):
                mask[first:last] = True
    return mask if mask.sum() <= _LONGEST_FAULTS * len(mask) else np.zeros_like(mask)
