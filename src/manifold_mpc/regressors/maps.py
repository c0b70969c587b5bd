"""The maps that controllers and observers are made of: which data each role is fitted on."""

from dataclasses import replace
from typing import Any

import numpy as np

from manifold_mpc.config.maps import MapSettings
from manifold_mpc.features.conditioning import condition
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.numerics import r_squared
from manifold_mpc.regressors import joint, recovery
from manifold_mpc.regressors.base import Fit
from manifold_mpc.regressors.fitting import checked, fit
from manifold_mpc.runtime.layers import Affine, apply, fold
from manifold_mpc.seeds import thin


def fit_map(wanted: MapSettings, data: Dataset, phi: Any) -> Fit:
    """Fits one map to the training rows `data`, whose coordinates are `phi` if it has any."""
    role, seed, width = wanted.role, wanted.seed, wanted.width
    settings: Any = wanted.regressor
    flat = data.policy.reshape(len(data.x), -1)
    match role:
        case "encoder":
            result = _scored(fit(settings, data.x, phi, seed, conditioned=True), data.x, phi)
        case "decoder":
            result = fit(settings, *_with_blends(data.x, phi, flat, seed), seed)
        case "direct":
            result = fit(settings, data.x, flat, seed, conditioned=True)
        case "joint":
            width = (width or data.dimension) if phi is None else phi.shape[1]
            front = recovery.fit(data.x, data.points) if data.replaces_states else []
            x, saturated = apply(front, data.x), data.interface.saturated(data.policy, data.x)
            result = joint.fit(x, data.policy, saturated, phi, width, settings, seed)
            result = checked(replace(result, layers=fold([*front, *result.layers])), data.x)
        case "policy_encoder":  # phi was made from the first control inputs only
            used = data.policy_steps * data.policy.shape[2]
            result = fit(settings, flat[:, :used], phi, seed)
            pick = Affine(np.eye(flat.shape[1], used), np.zeros(used))
            result = _scored(replace(result, layers=fold([pick, *result.layers])), flat, phi)
        case "state_decoder":  # many states share a saturated policy, so those rows only mislead
            rows = data.unsaturated if data.unsaturated.sum() >= 10 else slice(None)
            result = fit(settings, phi[rows], data.x[rows], seed)
        case _:
            raise ValueError(role)
    return replace(result, diagnostics=result.diagnostics | {"policies": len(data.x)})


def _scored(encoder: Fit, x: np.ndarray, phi: np.ndarray) -> Fit:
    rows = thin(len(x), 20_000)
    kept = r_squared(phi[rows], apply(encoder.layers, x[rows]))
    return replace(encoder, diagnostics=encoder.diagnostics | {"phi_r2": kept})


def _with_blends(
    x: np.ndarray, phi: np.ndarray, policy: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Adds, for each row, a blend of it with a neighbour in x*.

    Between training points an encoder returns such blends, which lie off the curved manifold. A
    decoder that has seen only points on it can do anything there, and magnifies their error.
    """
    from scipy.spatial import KDTree  # slow to import, and only decoders need it

    rng, rows, count = (
        np.random.default_rng(seed),
        thin(len(x), 20_000),
        np.clip(len(x) // 30, 2, 100),
    )
    features = apply(condition(x), x)
    neighbours = KDTree(features).query(features[rows], k=count)[1]
    partners = neighbours[np.arange(len(rows)), rng.integers(1, count, len(rows))]
    share = rng.uniform(0, 0.5, (len(rows), 1))
    phi, policy = (np.vstack([v, v[rows] + share * (v[partners] - v[rows])]) for v in (phi, policy))
    return phi, policy
