"""Learning an embedding from x* and the policies, whatever their units."""

import numpy as np

from manifold_mpc.config.embeddings import PCA, DiffusionMaps
from manifold_mpc.errors import FitError
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.manifold.diffusion import diffusion_map
from manifold_mpc.manifold.embedding import Embedding
from manifold_mpc.manifold.selection import residuals, select
from manifold_mpc.numerics import median_squared_distance, spread


def embed_dataset(training: Dataset, settings: DiffusionMaps | PCA) -> Embedding:
    """Embeds the training rows of a data set, using the first `policy_steps` of each policy."""
    return embed(
        training.x, training.policy[:, : training.policy_steps], settings, training.dimension
    )


def embed(
    x: np.ndarray, policies: np.ndarray, settings: DiffusionMaps | PCA, dimension: int
) -> Embedding:
    """Embeds the pairs of x* and policy by a diffusion map or by PCA.

    `x` is (rows, variables) and `policies` is (rows, steps, inputs). The embedding keeps
    `dimension` coordinates, unless the settings give another number.
    """
    if not np.ptp(x, axis=0).any():
        raise FitError("x* is the same in every training row.")
    x = (x - x.mean(axis=0)) / spread(x)
    # One scale for each input, shared by its steps: a step that hardly varies should count little.
    policies = (policies - policies.mean(axis=0)) / spread(policies.reshape(-1, policies.shape[2]))
    policies = policies.reshape(len(x), -1)
    dimension = settings.dimension or dimension
    if isinstance(settings, PCA):
        values, vectors = _principal_components(np.hstack([x, policies]), max(10, dimension))
    else:
        informed = np.hstack([_in_medians(x, settings.epsilon), _in_medians(policies, settings.xi)])
        count = max(settings.candidates, 2 * dimension)
        values, vectors = diffusion_map(informed, count, settings.alpha, settings.landmarks)
    vectors = vectors * _signs(vectors, policies)
    residual = residuals(vectors)
    if isinstance(settings, PCA):
        return Embedding(vectors, values, residual, np.arange(min(dimension, len(values))))
    selected = select(residual, dimension, settings.threshold)
    return Embedding(vectors * values**settings.time, values, residual, selected)


def _in_medians(values: np.ndarray, multiple: float) -> np.ndarray:
    return values / np.sqrt(multiple * median_squared_distance(values))


def _principal_components(data: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Shares of the variance, and scores with a root mean square of one."""
    variances, axes = np.linalg.eigh(data.T @ data / len(data))
    kept = np.flatnonzero(variances > 1e-12 * variances[-1])[::-1][:count]
    return variances[kept] / variances.sum(), data @ axes[:, kept] / np.sqrt(variances[kept])


def _signs(vectors: np.ndarray, policies: np.ndarray) -> np.ndarray:
    """Returns a sign for each vector, so that it rises with a feature of the policy.

    The feature is the first that the vector clearly correlates with. This makes all
    parametrizations of a system agree. A vector that follows no feature has its largest entry
    positive.
    """
    features = np.column_stack(
        [policies[:, 0], policies[:, -1], policies[:, 0] ** 2, policies[:, -1] ** 2]
    )
    correlation = (
        (features - features.mean(axis=0)).T @ vectors / len(policies) / spread(features)[:, None]
    )
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
    votes = np.vstack([np.where(np.abs(correlation) > 0.1, correlation, 0), largest])
    return np.sign(votes[(votes != 0).argmax(axis=0), np.arange(votes.shape[1])])
