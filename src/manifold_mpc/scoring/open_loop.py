"""The errors of controllers and observers against the solved policies."""

import numpy as np

from manifold_mpc.config.sampling import SPLITS
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.runtime.controller import Controller, Observer
from manifold_mpc.scoring.results import InverseError, PolicyError


def policy_errors(controller: Controller, data: Dataset, trained_on: Dataset) -> list[PolicyError]:
    """Returns the mean squared error of each control input at each step, for each split."""
    rows = []
    for split in SPLITS:
        part = trained_on if split == "train" else data.take(data.split == split)
        if len(part.x):
            mse = np.mean((controller.policy(part.x) - part.policy) ** 2, axis=0)
            variance = part.policy.var(axis=0)
            rows += [
                PolicyError(split=split, input=name, step=k, mse=mse[k, i], variance=variance[k, i])
                for i, name in enumerate(controller.inputs)
                for k in range(controller.horizon)
            ]
    return rows


def inverse_errors(observer: Observer, data: Dataset) -> list[InverseError]:
    """Returns the mean squared error of each entry of x*, for each split.

    Rows whose first control input is saturated are left out, as the law has no inverse there.
    """
    rows = []
    for split in SPLITS:
        part = data.take((data.split == split) & data.unsaturated)
        if count := len(part.x):
            mse, variance = np.mean((observer(part.policy) - part.x) ** 2, axis=0), part.x.var(0)
            rows += [
                InverseError(
                    split=split, variable=name, mse=mse[i], points=count, variance=variance[i]
                )
                for i, name in enumerate(observer.variables)
            ]
    return rows
