"""The region behind status 1: its calibration, and which variable is outside it."""

import ctypes
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from export.deployment import InC
from helpers import SCALAR, interface_of, system_of
from verdicts import robust_settings, validator_of

import manifold_mpc
from manifold_mpc.export.c.source import generate_c, write_c
from manifold_mpc.files import read_arrays
from manifold_mpc.release.region import calibrate, fit, widened
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.layers import Affine
from manifold_mpc.validation.validator import RobustSetup

NONE = np.zeros(0, int)


def saved(folder, interface, test=None, settings=None):
    """Returns the controller u = 0, and its compiled C."""
    layers = [Affine(np.zeros((len(interface.variables), 1)), np.zeros(1))]
    path = folder / "controller.npz"
    storage.save(path, "controller", layers, interface, settings or {}, nearness=test)
    controller = manifold_mpc.load(path)
    write_c(generate_c("plant", controller, interface.region), path)
    return controller, InC(folder)


def index_in_c(compiled, x):
    return compiled.library.plant_outside_variable(np.array(x, "f4").ctypes)


@pytest.mark.parametrize("noise", ["normal", "laplace", "standard_t"])
def test_under_one_run_in_a_hundred_leaves_whatever_the_noise(noise):
    """Each of six variables sits on its lower side, so that every run leaves the sampled box."""
    rng = np.random.default_rng(0)

    def runs(count):
        size = (count, 20, 6)
        return 0.002 * (rng.standard_t(4, size) if "_" in noise else getattr(rng, noise)(size=size))

    low, high = widened(np.outer([0.0, 1], np.ones(6)), runs(500), runs(750), exact=NONE)
    assert (runs(5000) < low).any(axis=(1, 2)).mean() < 0.01
    assert low.min() > -0.15
    assert high.max() < 1.1


def test_one_wild_run_does_not_widen_it_and_a_reference_gets_no_margin():
    runs = np.full((750, 3, 2), 0.5)
    runs[0, 0, 0] = 9
    box = widened(np.outer([0.0, 1], np.ones(2)), runs[:500], runs, exact=np.array([1]))
    assert box == pytest.approx(np.array([[-0.01, 0], [1.01, 1]]))


@pytest.mark.slow
def test_a_loop_that_settles_on_a_side_of_its_sampled_range():
    """With u = -x, each later state is the noise itself, and half of those are negative."""
    settings = SCALAR | {"states": {"x": {"sample": [0, 1]}}}
    validator = replace(validator_of(settings, 30, 10), noise=0.02)
    interface = validator.view.interface(1, np.array([[0.0], [1.0]]))
    controller = Controller([Affine(-np.eye(1), np.zeros(1))], interface, {})
    region = calibrate(controller, interface.region, validator)
    low, high = region.interface.status_region[:, 0]
    assert -7 * 0.02 < low < -3.1 * 0.02  # one of ten samples is below 3.1 sigma in 1% of runs
    assert 1 < high < 1.05
    assert region.false_alarms <= 0.01


def test_python_and_c_name_the_variable_that_is_furthest_outside(tmp_path):
    box = np.array([[-1.5, -1, -10], [1, 1, 10]])
    turns = np.array([[0, -np.pi, 0], [0, 2 * np.pi, 0]])
    interface = replace(interface_of(3, horizon=1), calibrated_region=box, turns=turns)
    problem = {"states": {"x0": {"sample": [-0.5, 0.5]}}}
    controller, compiled = saved(tmp_path, interface, settings={"problem": problem})
    x = [[-1.4, 2 * np.pi, 5], [-1.6, 0, 0], [1.5, 0, 12], [1.5, 0, 15], [0, 2 + 2 * np.pi, 0]]
    names = [None, "x0", "x0", "x2", "x1"]
    assert controller.outside_variable(x) == names
    assert controller.in_region(x).tolist() == [name is None for name in names]
    assert [index_in_c(compiled, row) for row in x] == [-1, 0, 0, 2, 1]
    loop, u = controller.start(), (ctypes.c_float * 1)()
    assert loop.outside_variable is None
    for row, name in zip(x, names, strict=True):
        loop(row), compiled(row)
        code = compiled.library.plant_control(np.array(row, "f4").ctypes, u)
        assert loop.outside_variable == controller.outside_variable(row) == name
        assert loop.status == compiled.status == code == (name is not None)
    assert controller.parts.outside_variables(np.array([[0, 0, np.nan]])).tolist() == [2]
    assert index_in_c(compiled, [0, 0, np.nan]) == 2
    assert "x0, within [-1.5, 1], sample [-0.5, 0.5]" in (tmp_path / "controller.h").read_text()
    assert read_arrays(tmp_path / "controller.npz")[0]["format_version"] == 6


def test_within_the_box_it_names_the_variable_that_left_the_data(tmp_path):
    """In the data all eight variables are equal, up to noise."""
    rng = np.random.default_rng(0)
    data = rng.uniform(-0.5, 0.5, (600, 1)) + 0.002 * rng.standard_normal((600, 8))
    controller, compiled = saved(tmp_path, interface_of(8, horizon=1), fit(data, data[:, None]))
    x = 0.1 + np.vstack([np.zeros(8), 0.2 * np.eye(8)])
    assert controller.outside_variable(x) == [None, *controller.variables]
    assert [index_in_c(compiled, row) for row in x] == list(range(-1, 8))


@pytest.mark.slow
def test_manual_control_that_leaves_the_ranges_is_not_ordinary():
    """Most inputs of the warm-up take x + u far away. With u = -x it stays within its range."""
    settings = SCALAR | {
        "define": {"g": 1},
        "next": {"x": "x + g * u"},
        "uncertain": {"g": [0.9, 1.1]},
    }
    validator = validator_of(settings, 30, 10)
    robust = robust_settings(system_of(settings | {"closed_loop": {"warm_up": 10}}))
    validator = replace(validator, robust_setup=RobustSetup(robust, Path("unused"), []))
    interface = validator.view.interface(1, np.array([[-1.0], [1.0]]))
    controller = Controller([Affine(-np.eye(1), np.zeros(1))], interface, {})
    region = calibrate(controller, interface.region, validator)
    assert 1 < np.abs(region.interface.status_region).max() < 1.1
    assert region.false_alarms <= 0.01
