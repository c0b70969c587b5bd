"""What an embedding says about the law: its dimension, and how simple it is in phi."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from manifold_mpc.config.regressors import Polynomial
from manifold_mpc.data.dataset import Dataset
from manifold_mpc.errors import FitError
from manifold_mpc.files import Record
from manifold_mpc.manifold.embedding import Embedding
from manifold_mpc.numerics import r_squared
from manifold_mpc.regressors import polynomial
from manifold_mpc.runtime.layers import apply
from manifold_mpc.seeds import thin

_NEW_DIRECTION = 0.5  # a residual above this counts as a dimension
# Residuals weigh all moves alike, and can miss a direction that only the first move depends on.
# If a one-dimensional law leaves more than this share of its variance, there are at least two.
_NO_CURVE = 0.02


def monotone_error(coordinate: np.ndarray, values: np.ndarray) -> float:
    """1 - R^2 of the best monotone function of one coordinate."""
    ordered = values[np.argsort(coordinate, kind="stable")]
    fits = [isotonic_regression(ordered, increasing=rising).x for rising in (True, False)]
    return float(min(1 - r_squared(ordered, fit) for fit in fits))


def cubic_error(features: np.ndarray, values: np.ndarray) -> float | None:
    """1 - R^2 of a cubic, fitted on three rows in four and scored on the fourth."""
    held_out = np.arange(len(values)) % 4 == 0
    if features.shape[1] > 12:
        return None
    layers = polynomial.fit(features[~held_out], values[~held_out], Polynomial(), 0).layers
    return float(1 - r_squared(values[held_out], apply(layers, features[held_out])).mean())


def describe(embedding: Embedding, training: Dataset) -> Record:
    rows = thin(len(training.x), 10_000)
    phi, moves = embedding.coordinates[rows], training.policy[rows, 0]
    directions = int(np.sum(embedding.residuals > _NEW_DIRECTION))
    error = max(monotone_error(phi[:, 0], move) for move in moves.T)
    return {
        "eigenvalues": embedding.eigenvalues,
        "residuals": embedding.residuals,
        "selected": embedding.selected + 1,
        "directions": directions,
        "dimension": max(directions, min(2, training.dimension) if error > _NO_CURVE else 1),
        "one_dimensional_error": error,
        "cubic_error": cubic_error(phi, moves),
        "cubic_error_without_last": cubic_error(phi[:, :-1], moves) if phi.shape[1] > 1 else None,
        "cubic_error_of_states": cubic_error(training.x[rows], moves),
    }


def describe_parametrization(data: Dataset, embeddings: list[tuple[str, str, Path]]) -> Record:
    """`embeddings` lists names, kinds and files. A few thousand rows are kept for the figures."""
    training = data.training()
    rows, described = thin(len(training.x), 3000), []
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
    """A few thousand points of each status, if any were not solved."""
    if (table["status"] == "solved").all():
        return {}
    kinds = table["status"].where(table["status"].isin(["solved", "infeasible"]), "failed")
    return {
        str(kind): part[names].to_numpy()[thin(len(part), 3000)]
        for kind, part in table.groupby(kinds)
    }
