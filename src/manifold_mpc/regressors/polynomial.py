"""The full polynomial, by least squares."""

import math
from itertools import combinations_with_replacement

import numpy as np

from manifold_mpc.config.regressors import Polynomial
from manifold_mpc.errors import FitError
from manifold_mpc.numerics import standardizing
from manifold_mpc.regressors.base import Fit
from manifold_mpc.runtime.layers import Affine, Monomials

MAX_TERMS = 4000
_CUTOFF = 1e-7  # singular values below this share only fit the solver's noise


def fit(x: np.ndarray, y: np.ndarray, settings: Polynomial, seed: int) -> Fit:
    """Fits every monomial up to the degree. It raises FitError if they are too many."""
    terms = math.comb(x.shape[1] + settings.degree, settings.degree)
    if terms > MAX_TERMS:
        raise FitError(
            f"A polynomial of degree {settings.degree} in {x.shape[1]} variables has {terms:,} "
            f"terms; the limit is {MAX_TERMS:,}. Lower `degree`."
        )
    scale, _ = standardizing(x)
    factors = combinations_with_replacement(range(x.shape[1] + 1), settings.degree)
    monomials = Monomials(np.array(list(factors)))
    # The QR factor of [terms | y], gathered in blocks, holds all that least squares needs.
    factor = np.empty((0, terms + y.shape[1]))
    for start in range(0, len(x), 5000):
        block = np.hstack([monomials(scale(x[start : start + 5000])), y[start : start + 5000]])
        factor = np.asarray(np.linalg.qr(np.vstack([factor, block]), mode="r"))
    weight, _, rank, _ = np.linalg.lstsq(factor[:, :terms], factor[:, terms:], rcond=_CUTOFF)
    warnings = []
    if rank >= len(x):
        warnings.append(f"The polynomial has {terms} terms for {len(x)} rows, so it overfits.")
    diagnostics = {"terms": terms, "rank": int(rank), "warnings": warnings}
    return Fit([scale, monomials, Affine(weight, np.zeros(y.shape[1]))], diagnostics)
