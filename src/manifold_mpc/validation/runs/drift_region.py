"""Extending a controller's region to the states that a slow mode drifts to."""

from dataclasses import replace

import numpy as np

from manifold_mpc.features.dataset import Dataset
from manifold_mpc.features.view import View
from manifold_mpc.runtime.history import Window
from manifold_mpc.validation.runs.test_set import TestSet


def with_drift_region(data: Dataset, view: View, test_set: TestSet) -> Dataset:
    """Returns the data with a region that also holds the test set's late states.

    `auto` is trained and validated there, so its arguments must not be clipped on the way.
    """
    if not len(points := test_set.late_points):
        return data
    measured = view.measure(points)
    if view.history:
        measured = Window(view.history).features(measured)
    x = np.vstack([data.interface.region, view.complete(measured, points)])
    region = np.array([np.nanmin(x, axis=0), np.nanmax(x, axis=0)])
    return replace(data, interface=replace(data.interface, region=region))
