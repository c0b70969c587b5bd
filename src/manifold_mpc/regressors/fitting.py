"""Fitting a regressor of any kind."""

import importlib
from typing import Any

import numpy as np

from manifold_mpc.errors import FitError
from manifold_mpc.features.conditioning import condition
from manifold_mpc.regressors.base import Fit
from manifold_mpc.runtime.layers import apply, fold


def fit(settings: Any, x: np.ndarray, y: np.ndarray, seed: int, conditioned: bool = False) -> Fit:
    """Fits the regressor that `settings.kind` names. Only its module is imported."""
    module = importlib.import_module(f"manifold_mpc.regressors.{settings.kind}")
    # A polynomial of conditioned inputs would be no polynomial, and would have far more terms.
    front = condition(x) if conditioned and settings.kind != "polynomial" else []
    try:
        result: Fit = module.fit(apply(front, x), y, settings, seed)
    except np.linalg.LinAlgError as error:
        raise FitError(f"The linear algebra broke down: {error}.") from None
    return checked(Fit(fold([*front, *result.layers]), result.diagnostics), x)


def checked(result: Fit, x: np.ndarray) -> Fit:
    """Returns the fit, or raises FitError if its predictions are not finite."""
    with np.errstate(all="ignore"):
        if not np.isfinite(apply(result.layers, x[:2000])).all():
            raise FitError("The fit diverged: its predictions are not finite.")
    return result
