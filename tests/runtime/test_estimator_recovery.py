"""Whatever came before, the estimator finds the state again once its readings are good."""

import copy
import json
import pickle

import numpy as np
import pytest
from export.deployment import (
    LAW,
    TANKS,
    InC,
    deployed,
)
from helpers import DATA

import manifold_mpc
from manifold_mpc.export.c.source import generate_c, write_c
from manifold_mpc.runtime.memory import Memory

# Two tanks that drain as the roots of their levels, and a linear law. Only h2 is measured.
# A release whose filter could not recover wrote this file, and the inputs in draining_tanks.csv.
SAVED = DATA / "draining_tanks.npz"


class Estimating(InC):
    """Its `estimate` is x*, with which the state struct begins."""

    def __init__(self, folder, variables):
        super().__init__(folder)
        self._variables = variables

    @property
    def estimate(self):
        return dict(zip(self._variables, self.state, strict=False))

    def reset(self):
        self.library.plant_init(self.state)
        return self


@pytest.fixture(scope="module", params=["python", "c"])
def tanks(request, tmp_path_factory):
    """Starts a loop of the saved controller."""
    controller, folder = manifold_mpc.load(SAVED), tmp_path_factory.mktemp("tanks")
    if request.param == "python":
        return controller.start
    exported = generate_c("plant", controller, controller.parts.interface.region)
    write_c(exported, folder / "controller.npz")
    return Estimating(folder, controller.variables).reset


def drained(h, q):
    """The levels one sample later."""
    for _ in range(25):
        first, second = 0.5 * np.sqrt(h)
        h = np.maximum(h + 0.01 * np.array([q - first, first - second]), 0)
    return h


def settled(loop, h, readings=()):
    """The levels after the given readings, None for a true one, and 120 more true ones."""
    for reading in [*readings, *[None] * 120]:
        (q,) = loop([h[1] if reading is None else reading], [0.45])
        assert min(loop.estimate["h1"], loop.estimate["h2"]) >= 0
        h = drained(h, q)
    return [*h, loop.estimate["h1"]]


def test_an_ordinary_run_of_a_saved_controller_keeps_its_control_inputs(tanks):
    loop, log = tanks(), np.loadtxt(DATA / "draining_tanks.csv", delimiter=",", skiprows=1)
    assert [loop([y], [0.45])[0] for y in log[:, 0]] == pytest.approx(log[:, 1], abs=1e-5)


@pytest.mark.parametrize(
    "readings",
    [
        [],
        [-50],
        [80],
        [None] * 9 + [-50],
        [None] * 9 + [0.0],
        [None] * 9 + [1e30, np.inf, 60, -np.inf],
        [None] + [-3] * 50,
        [None] + [np.nan] * 200,
        np.random.default_rng(0).uniform(-80, 80, 50).tolist(),
    ],
)
@pytest.mark.slow
def test_the_set_point_is_reached_whatever_was_read_before(tanks, readings):
    assert settled(tanks(), np.array([0.12, 0.85]), readings) == pytest.approx([0.45] * 3, abs=5e-3)


def test_tanks_that_were_drained_by_hand_are_filled_again(tanks):
    loop, h = tanks(), np.array([0.5, 0.5])
    for _ in range(80):
        loop.follow([h[1]], [0.45], [0])
        h = drained(h, 0)
    assert [*h, loop.estimate["h1"]] == pytest.approx([0, 0, 0], abs=0.02)
    assert settled(loop, h) == pytest.approx([0.45] * 3, abs=5e-3)


def test_levels_far_above_their_ranges_are_estimated(tanks):
    loop, h = tanks(), np.array([4.0, 4.0])  # the steady state of q = 1
    for _ in range(200):
        loop.follow([h[1]], [0.45], [1])
    assert [loop.estimate["h1"], loop.estimate["h2"]] == pytest.approx(h, abs=0.01)


@pytest.mark.parametrize("covariance", [np.nan, np.inf, -1.0, 0.0])
def test_a_broken_covariance_is_recovered_from(tanks, covariance):
    loop = tanks()
    loop([0.5], [0.45])
    if isinstance(loop, InC):
        loop.state[8:17] = [covariance] * 9  # after x, past and s
    else:
        loop.set_state(loop.get_state() | {"p": np.full((3, 3), covariance)})
    assert settled(loop, np.array([0.6, 0.5])) == pytest.approx([0.45] * 3, abs=5e-3)


# b' = flow(a) - b + d, with a' = u - a and the sensor y(b): a's range, a, flow(a), and y.
PLANTS = {
    "log": ([0.2, 2], 0.5, "log(a) + 1.5", np.log(0.5) + 1.5, "log(b)", np.log),
    "division": ([0.5, 2], 1.6, "1 / a", 1 / 1.6, "1 / b", np.reciprocal),
    "asin": ([-0.9, 0.9], 0.8, "asin(a)", np.arcsin(0.8), "b^1.5", lambda b: b**1.5),
    "overflow": ([-1, 1], 0.5, "exp(a)", np.exp(0.5), "exp(3 * b)", lambda b: np.exp(3 * b)),
    "saturation": ([-2, 2], 0.5, "1 + tanh(a)", 1 + np.tanh(0.5), "tanh(b)", np.tanh),
    "no slope": ([0.1, 1], 0.25, "sqrt(max(a, 0))", 0.5, "sqrt(max(b, 0))", np.sqrt),
}


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.slow
def test_any_domain_is_returned_to_in_a_batch_and_in_c(tmp_path, name):
    sample, a, flow, b, sensor, reading = PLANTS[name]
    settings = {
        "states": {"a": {"sample": sample}, "b": {"sample": [0.3, 2]}},
        "parameters": {"d": {"sample": [-0.1, 0.1]}},
        "inputs": {"u": {"bounds": sample}},
        "next": {"a": "a + (u - a) / 4", "b": f"b + ({flow} - b + d) / 4"},
        "horizon": 2,
        "cost": {"stage": "b^2 + u^2"},
        "define": {"y": sensor},
        "sensors": {"y": 0.002},
        "estimate": ["d"],
    }
    controller = deployed(tmp_path, settings, [0.1, 0, 0], noise=0)
    wild = np.outer([-1, 1], np.geomspace(0.03, 50, 12)).ravel() * np.ptp(
        reading(np.array([0.3, 2]))
    )
    y = np.full((130, 3, len(wild)), reading(b))
    y[0, 0], y[5, 1], y[5:30, 2] = y[0, 0] + wild, y[0, 0] + wild, y[0, 0] + wild
    y = y.reshape(130, -1, 1)
    memory = Memory(controller.parts.interface, controller.parts.estimator, y.shape[1])
    for row in y:
        x = memory.update(row, np.empty((len(row), 0)))
        memory.record_input(np.full(row.shape, a))
    assert x == pytest.approx(np.tile([a, b, 0], (len(x), 1)), abs=0.01)
    loop = Estimating(tmp_path, controller.variables)
    for run in y.swapaxes(0, 1):
        loop.reset()
        for row in run:
            loop.follow(row, [], [a])
        assert list(loop.estimate.values()) == pytest.approx([a, b, 0], abs=0.01)


def test_a_false_solution_far_out_is_left(tmp_path):
    """With d = 2 - d0 the model fits the readings as well as with the true d0."""
    settings = {
        "states": {"b": {"sample": [-1, 1]}},
        "parameters": {"d": {"sample": [-0.1, 0.1]}},
        "inputs": {"u": {"bounds": [-1, 1]}},
        "next": {"b": "b / 2 + u + d * (2 - d)"},
        "horizon": 2,
        "cost": {"stage": "b^2 + u^2"},
        "sensors": {"b": 0},
        "estimate": ["d"],
    }
    controller = deployed(tmp_path, settings, [0.1, 0], noise=0)
    for loop in (controller.start(), Estimating(tmp_path, controller.variables)):
        for y in [0.0] * 5 + [1.9, 2.2] + [0.0] * 100:
            loop.follow([y], [], [0])
        assert loop.estimate["d"] == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_an_estimate_that_overflows_in_an_outage_is_found_again(tmp_path):
    settings = TANKS | {"linear": TANKS["linear"] | {"A": [[-1, 0], [0.5, 8]]}}
    controller = deployed(tmp_path, settings, LAW)
    for loop in (controller.start(), Estimating(tmp_path, controller.variables)):
        for y in [1.0] + [np.nan] * 300 + [0.0] * 20:
            loop.follow([y], [0], [0])
        assert list(loop.estimate.values()) == pytest.approx([0] * 4, abs=0.01)


@pytest.mark.parametrize("file", [SAVED, DATA / "release_1/history.npz"])
@pytest.mark.parametrize("steps", [0, 30])
def test_a_loop_goes_on_from_its_saved_state(file, steps):
    controller = manifold_mpc.load(file)
    loop, restored = controller.start(), controller.start()

    def run(each, count):
        y = np.outer(0.45 + 0.01 * np.sin(np.arange(count)), np.ones(len(each.measurements)))
        return [each(row, [0.45] * len(each.references)).tolist() for row in y]

    run(loop, steps)
    run(restored, 3)
    restored.set_state(json.loads(json.dumps(loop.get_state())))
    assert (restored.status, restored.estimate) == (loop.status, loop.estimate)
    copies = [restored, copy.deepcopy(loop), pickle.loads(pickle.dumps(loop))]
    assert [run(each, 10) for each in copies] == [run(loop, 10)] * 3


def test_a_state_that_does_not_fit_is_refused_and_changes_nothing():
    loop = manifold_mpc.load(SAVED).start()
    loop([0.5], [0.45])
    state, other = loop.get_state(), manifold_mpc.load(DATA / "format_1.npz").start().get_state()
    for wrong, message in [
        (other, "of another controller"),
        (state | {"s": [9, 9, 9], "p": [1]}, "'p' does not fit"),
        ({}, "not a loop's state"),
    ]:
        with pytest.raises(ValueError, match=message):
            loop.set_state(wrong)
    assert loop.get_state() == state
