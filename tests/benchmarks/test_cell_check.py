"""The independent cell is the one of examples/cell.yaml."""

import numpy as np
import pytest
import yaml
from benchmark_modules import load
from helpers import ROOT, system_of

from manifold_mpc.model.model import Model
from manifold_mpc.model.plant import Plant
from manifold_mpc.simulation.costs import CostEvaluator


def test_the_scipy_cell_agrees_with_the_example_at_and_between_the_samples():
    cell = load("audit.cell")
    system = system_of(yaml.safe_load((ROOT / "examples/cell.yaml").read_text())["systems"]["cell"])
    assert pytest.approx(cell.RANGES) == np.array(list(system.ranges.values())).T
    assert system.uncertain["Rref"] == cell.RESISTANCES
    model = Model(system.true_plant())
    points = np.random.default_rng(0).uniform(*cell.RANGES, (20, 7))
    x, u, resistance = points[:, :4], points[:, 6:], np.resize(cell.RESISTANCES, 20)
    p = np.column_stack([points[:, 4:6], resistance])
    expected, peaks = cell.advance(x.T, u[:, 0], points[:, 5], resistance)
    x_next = Plant(model)(x, u, p)
    assert x_next == pytest.approx(expected.T, abs=1e-5)
    voltage = 4.2 + CostEvaluator(model).excess(x, u, p, x_next)[:, 1]
    assert voltage == pytest.approx(peaks[:, 0], abs=1e-4)
