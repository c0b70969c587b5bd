"""Checking the MPC's discretization on the states that were actually sampled."""

import numpy as np
import pandas as pd

from manifold_mpc.errors import UserError
from manifold_mpc.files import Record
from manifold_mpc.model.integrators.schemes import Accuracy, Scheme
from manifold_mpc.model.model import Model
from manifold_mpc.policies.table import input_sequences
from manifold_mpc.seeds import thin


def check_discretization(table: pd.DataFrame, model: Model, scheme: Scheme) -> Record:
    """Warns above the tolerance, and stops above ten times the tolerance."""
    if not model.problem.ode:
        return {"warnings": []}
    solved = table[table["status"] == "solved"]
    points = solved[model.problem.point].to_numpy()
    rows = np.union1d(thin(len(points), 10_000), [points.argmin(axis=0), points.argmax(axis=0)])
    x, p, _ = model.split(points[rows])
    accuracy = Accuracy(model, x, input_sequences(solved, model.problem)[rows, 0], p)
    error = accuracy.error(scheme)
    warnings = [] if error <= accuracy.tolerance else [accuracy.advice(scheme)]
    if error > 10 * accuracy.tolerance:
        raise UserError(warnings[0])
    return {"scheme": str(scheme), "discretization_error": error, "warnings": warnings}
