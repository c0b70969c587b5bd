"""What an embedding says about the control law: its dimension, and how simple it is in phi."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.spatial import KDTree

from manifold_mpc.config.regressors import Polynomial
from manifold_mpc.errors import FitError
from manifold_mpc.features.conditioning import condition
from manifold_mpc.features.dataset import FIGURE_ROWS, Dataset
from manifold_mpc.files import Record
from manifold_mpc.manifold.embedding import Embedding
from manifold_mpc.numerics import r_squared, spread
from manifold_mpc.regressors import polynomial
from manifold_mpc.runtime.layers import apply
from manifold_mpc.seeds import thin

_NEW_DIRECTION = 0.5  # an eigenvector with a residual above this is no function of earlier ones
_EXPLAINED = 0.02  # coordinates that leave less of the inputs' variance than this determine them


def monotone_error(coordinate: np.ndarray, values: np.ndarray) -> float:
    """Returns 1 - R^2 of the best monotone function of one coordinate."""
    ordered = values[np.argsort(coordinate, kind="stable")]
    fits = [isotonic_regression(ordered, increasing=rising).x for rising in (True, False)]
    return float(min(1 - r_squared(ordered, fit) for fit in fits))


def cubic_error(features: np.ndarray, values: np.ndarray) -> float | None:
    """Returns 1 - R^2 of a cubic, fitted on three rows in four and scored on the fourth."""
    held_out = np.arange(len(values)) % 4 == 0
    if features.shape[1] > 12:
        return None
    layers = polynomial.fit(features[~held_out], values[~held_out], Polynomial(), 0).layers
    return float(1 - r_squared(values[held_out], apply(layers, features[held_out])).mean())


def _unexplained(coordinates: np.ndarray, policy: np.ndarray) -> float:
    """The share of the inputs' variance that is noise as a function of the coordinates.

    It is half the mean squared difference between nearest neighbours.
    """
    inputs = (policy / spread(policy.reshape(-1, policy.shape[2]))).reshape(len(policy), -1)
    points = coordinates / spread(coordinates)
    own, nearest = np.arange(len(points)), KDTree(points).query(points, k=2)[1]
    other = np.where(nearest[:, 0] == own, nearest[:, 1], nearest[:, 0])
    return np.mean((inputs - inputs[other]) ** 2) / 2 / max(inputs.var(axis=0).mean(), 1e-12)


def apparent_dimension(directions: np.ndarray, policy: np.ndarray) -> tuple[int, bool]:
    """Returns how many independent eigenvectors the policy needs, and whether they explain it.

    The metric holds x* too, so a late eigenvector may be new and yet have no effect on the policy.
    """
    for count in range(1, directions.shape[1] + 1):
        if _unexplained(directions[:, :count], policy) < _EXPLAINED:
            return count, True
    return directions.shape[1], False


def describe(embedding: Embedding, training: Dataset) -> Record:
    """Measures an embedding's dimension, and how well simple functions of it fit the inputs."""
    rows = thin(len(training.x), 10_000)
    phi, inputs = embedding.coordinates[rows], training.policy[rows, 0]
    directions = embedding.vectors[rows][:, embedding.residuals > _NEW_DIRECTION]
    policy = training.policy[rows, : training.policy_steps]
    dimension, explained = apparent_dimension(directions, policy)
    error = max(monotone_error(phi[:, 0], each) for each in inputs.T)
    # The metric weighs all steps alike, and can miss a direction that only the first depends on.
    if dimension == 1 and error > _EXPLAINED:
        dimension, explained = min(2, training.dimension), False
    return {
        "eigenvalues": embedding.eigenvalues,
        "residuals": embedding.residuals,
        "selected": embedding.selected + 1,
        "directions": directions.shape[1],
        "dimension": dimension,
        "dimension_may_be_higher": not explained and dimension < training.dimension,
        "one_dimensional_error": error,
        "cubic_error": cubic_error(phi, inputs),
        "cubic_error_without_last": cubic_error(phi[:, :-1], inputs) if phi.shape[1] > 1 else None,
        "cubic_error_of_states": cubic_error(training.x[rows], inputs),
        "phi_from_x": _from_neighbours(training.x[rows], phi[:, :2])[thin(len(rows), 500)],
    }


def _from_neighbours(x: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """phi as far as x* tells it: the mean over each row's nearest other rows.

    phi itself is made from the policies, and is nearly the same whatever x* holds, even noise.
    """
    features = apply(condition(x), x)
    return phi[KDTree(features).query(features, k=[2, 3, 4])[1]].mean(axis=1)


def describe_parametrization(data: Dataset, embeddings: list[tuple[str, str, Path]]) -> Record:
    """Describes each embedding of a data set, and keeps a few thousand rows for the figures.

    `embeddings` lists the name, the kind and the file of each.
    """
    training = data.training()
    rows = thin(len(training.x), FIGURE_ROWS)
    described = []
    for name, kind, path in embeddings:
        try:
            embedding = Embedding.load(path)
            found = describe(embedding, training) | {"phi": embedding.coordinates[rows, :3]}
        except FitError as error:
            found = {"failure": str(error)}
        described.append({"name": name, "kind": kind} | found)
    steps = [step for step in (0, 4, 9) if step < data.interface.horizon]
    return {
        "variables": data.interface.variables,
        "most_dimensions": data.dimension,
        "warnings": data.warnings,
        "saturated_share": 1 - training.unsaturated.mean(),
        "x": training.x[rows],
        "moves": training.policy[rows][:, steps, 0],
        "steps": steps,
        "embeddings": described,
    }


def unsolved(table: pd.DataFrame, names: list[str]) -> Record:
    """Returns a few thousand points of each solver status, or nothing if all were solved."""
    if (table["status"] == "solved").all():
        return {}
    kinds = table["status"].where(table["status"].isin(["solved", "infeasible"]), "failed")
    return {
        str(kind): part[names].to_numpy()[thin(len(part), 3000)]
        for kind, part in table.groupby(kinds)
    }
