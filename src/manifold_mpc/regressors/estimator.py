"""Any scikit-learn regressor.

A saved controller is plain arrays, and an arbitrary estimator is not. So what is saved is a
stand-in, fitted to the estimator's predictions on a dense cloud around the training rows: exact
if the estimator is linear, and otherwise a network whose gap is measured and reported.
"""

import numpy as np
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neighbors import NearestNeighbors
from sklearn.utils import get_tags

from manifold_mpc.config.controllers import Joint
from manifold_mpc.config.regressors import Estimator
from manifold_mpc.errors import FitError
from manifold_mpc.nn import imitation
from manifold_mpc.nn.architecture import random_layers
from manifold_mpc.nn.perceptron import Perceptron
from manifold_mpc.numerics import standardizing
from manifold_mpc.regressors.base import Fit
from manifold_mpc.regressors.estimator_import import construct
from manifold_mpc.runtime.layers import Affine, Layer, Softsign, apply
from manifold_mpc.seeds import thin


def fit(x: np.ndarray, y: np.ndarray, settings: Estimator, seed: int) -> Fit:
    """Fits the estimator, and returns layers that stand in for it."""
    (scale_x, _), (scale_y, restore_y) = standardizing(x), standardizing(y)
    rows = thin(len(x), settings.max_points, seed)
    x, y, estimator = scale_x(x[rows]), scale_y(y[rows]), construct(settings)
    if estimator.get_params().get("random_state", 0) is None:
        estimator.set_params(random_state=seed)
    if y.shape[1] > 1 and not get_tags(estimator).target_tags.multi_output:
        estimator = MultiOutputRegressor(estimator)
    cloud = np.vstack([x, _between_neighbours(x, 20_000, np.random.default_rng(seed))])
    try:
        estimator.fit(x, y if y.shape[1] > 1 else y[:, 0])
        labels = np.concatenate([estimator.predict(part) for part in np.array_split(cloud, 20)])
    except Exception as error:  # the user's choice of estimator can raise anything
        raise FitError(f"{settings.estimator} failed: {error}") from None
    labels = labels.reshape(len(cloud), -1)
    held_out = len(cloud) - 2000
    layers = _stand_in(cloud[:held_out], labels[:held_out], settings.steps, seed)
    gap = float(np.mean((apply(layers, cloud[held_out:]) - labels[held_out:]) ** 2))
    note = (
        f"{settings.estimator} is saved as a network that differs from it by {gap:.2%} of the "
        "target's variance. All scores are those of the network."
    )
    diagnostics = {"stand_in_gap": gap, "warnings": [note] if len(layers) > 1 else []}
    return Fit([scale_x, *layers, restore_y], diagnostics)


def _between_neighbours(x: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    neighbours = NearestNeighbors(n_neighbors=min(30, len(x) - 1)).fit(x).kneighbors()[1]
    rows = rng.integers(len(x), size=count)
    others = neighbours[rows, rng.integers(neighbours.shape[1], size=count)]
    return x[rows] + rng.uniform(-0.5, 1, (count, 1)) * (x[others] - x[rows])


def _stand_in(x: np.ndarray, y: np.ndarray, steps: int, seed: int) -> list[Layer]:
    solution = np.linalg.lstsq(np.column_stack([x, np.ones(len(x))]), y, rcond=None)[0]
    linear = Affine(solution[:-1], solution[-1])
    if np.abs(linear(x) - y).max() < 1e-7:
        return [linear]

    rng = np.random.default_rng(seed)
    network = Perceptron(random_layers([x.shape[1], 48, 48, 48, y.shape[1]], Softsign(), rng))
    examples = imitation.Examples(x, lowest=y, highest=y, weights=np.ones(y.shape[1]))
    imitation.train(network, examples, Joint(steps=steps), rng)
    return network.export()
