"""A gate's margin keeps noise from making a loop dither, and leaves everything else alone."""

import json

import numpy as np
import pytest
from export.deployment import TANKS, InC, deployed
from helpers import interface_of, system_of

import manifold_mpc
from manifold_mpc.export.c.self_test import replay_in_python
from manifold_mpc.export.c.source import count_weights, generate_c, write_c
from manifold_mpc.export.verification.agreement import C_GAP, verify_c
from manifold_mpc.export.verification.native import as_shipped
from manifold_mpc.features.view import View
from manifold_mpc.model.model import Model
from manifold_mpc.nn.heads import with_layers
from manifold_mpc.release import hysteresis
from manifold_mpc.release.tuning import HYSTERESIS
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.layers import Affine, Gate
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.feedback_laws import explicit
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.validation.metrics.stability import equilibria

NOISE = 0.01
MARGIN = 3.5 * 2 * NOISE  # the scores differ by 2 x
INTERFACE = interface_of(1, horizon=1)
POINTS = np.linspace(-1, 1, 200)[:, None]
INTEGRATOR = {
    "states": {"x0": {"sample": [-1, 1]}},
    "inputs": {"u0": {"bounds": [-2, 2]}},
    "next": {"x0": "x0 + u0"},
    "horizon": 3,
    "cost": {"stage": "x0^2"},
}


def switch(margin=MARGIN, above=1.0, below=-1.0, gain=0.0, at=0.0):
    """u = gain x + `above` from x = `at` on, and gain x + `below` under that."""
    heads = Affine(np.array([[1.0, -1, gain, gain]]), np.array([-at, at, above, below]))
    return Controller([heads, Gate(2, margin), Affine(np.eye(1), np.zeros(1))], INTERFACE, {})


def readings(level, count=2000):
    return (level + NOISE * np.random.default_rng(0).standard_normal((count, 1))).astype("f4")


def switches(u):
    return np.count_nonzero(np.diff(np.ravel(u)))


def run(loop, y):
    return np.array([loop(np.atleast_1d(each))[0] for each in y])


@pytest.fixture(scope="module")
def model():
    return Model(system_of(INTEGRATOR))


@pytest.mark.parametrize("level", [0, 2 * NOISE, 3.5 * NOISE])
def test_a_loop_near_the_boundary_seldom_switches(level):
    assert switches(switch()(readings(0))) > 900
    assert switches(run(switch().start(), readings(level))) <= 4


def test_a_crossing_is_followed_at_once_and_a_return_after_the_margin():
    y = [0.5, -0.001, 0.03, 0.04, -0.03, -0.04, -0.08, 0.001]
    assert run(switch().start(), y).tolist() == [1, -1, -1, 1, 1, -1, -1, 1]


def test_three_heads_that_meet_do_not_take_turns():
    scores = NOISE * np.random.default_rng(0).standard_normal((2000, 3))
    gate, memory = Gate(3, 3.5 * np.sqrt(2) * NOISE), np.zeros(3, np.int8)
    assert switches([gate.choose(row, memory) for row in scores]) <= 6


def test_the_memory_is_saved_with_the_loop_and_cleared_by_manual_control(tmp_path):
    storage.save(tmp_path / "c.npz", "controller", switch().parts.layers, INTERFACE, {})
    controller = manifold_mpc.load(tmp_path / "c.npz")
    first, second = controller.start(), controller.start()
    run(first, [0.5, -0.001])
    second.set_state(json.loads(json.dumps(first.get_state())))
    assert second([0.001]) == -1
    with pytest.raises(ValueError, match="'heads' does not fit"):
        second.set_state(first.get_state() | {"heads": [0, 2]})
    second.follow([0.001], [], [0])
    assert second([0.001]) == 1
    assert count_weights(controller) == count_weights(switch(margin=0.0)) == 10


@pytest.mark.slow
def test_c_and_the_simulators_switch_as_the_python_loop_does(tmp_path, model):
    controller = switch()
    y = np.vstack([readings(0, 300), readings(0.2, 5), 3 * readings(0, 300)])
    expected = run(controller.start(), y)
    write_c(generate_c("plant", controller, POINTS), tmp_path / "controller")
    in_c = InC(tmp_path)
    assert (run(in_c, y) == expected).all()
    run(in_c, [0.5, -0.001])
    in_c.follow([0.001], u=[0])
    assert in_c([0.001]) == 1
    for law in (controller, as_shipped(controller, POINTS, "float")):
        batch = explicit(law, View(model, ["x0"]), INTERFACE, None).begin(3)
        found = [batch(np.array([-row, row]), np.array([0, 2]))[1, 0] for row in y]
        assert (found == expected).all()


def test_the_margin_follows_from_the_sensor_and_process_noise(model):
    view = View(model, ["x0"])
    view.noise = np.array([0.03])
    errors = hysteresis.noise_in_x_star(switch(), model, view, POINTS, POINTS, np.array([0.04]))
    margin = hysteresis.margin_for(switch(), POINTS, errors)
    assert margin == pytest.approx(HYSTERESIS.deviations * 2 * 0.05, rel=0.2)


@pytest.mark.slow
def test_the_calibrated_margin_holds_a_loop_with_an_estimator_on_its_branch(tmp_path):
    # The law jumps at the unmeasured a = 1, which is where b = 1 and u + d = 1 hold the plant.
    heads = Affine(np.outer([1.0, 0, 0, 0], [1, -1, 0, 0]), np.array([-1.0, 1, 1, -1]))
    stateless = deployed(tmp_path, TANKS, [1], front=[heads, Gate(2)])
    tanks = Model(system_of(TANKS))
    x = np.tile([1.0, 1, 1, 0], (5, 1))
    errors = hysteresis.noise_in_x_star(
        stateless, tanks, View(tanks, ["a", "b"]), x, x, np.zeros(2)
    )
    margin = hysteresis.margin_for(stateless, x, errors)
    controller = with_layers(stateless, hysteresis.with_margin(stateless.parts.layers, margin))
    log = np.hstack([1 + 5 * readings(0, 300), np.ones((300, 2))])
    assert switches(replay_in_python(stateless, log)) > 40
    assert switches(replay_in_python(controller, log)[20:]) <= 2
    assert verify_c("plant", controller, x, x, np.ones(1), [log]).c_gap < C_GAP


def test_a_margin_is_reduced_where_the_noise_free_loop_needs_to_switch_back(model):
    def harmless(controller):
        return hysteresis.harmless_margin(controller, model, View(model, ["x0"]), POINTS, 60, 0.8)

    assert harmless(switch(gain=-0.5, above=0.2, below=-0.2)) == 0.8  # it never crosses
    assert harmless(switch(above=-0.05, below=0.05)) < 0.1  # a relay, whose cycle would grow


def test_a_jump_beside_an_equilibrium_is_not_taken_for_a_slope(model):
    controller = switch(gain=-0.5, above=0.0, below=0.3, at=-1e-6)
    loop = NominalLoop(CostEvaluator(model), controller, View(model, ["x0"]), INTERFACE.region)
    states, radii = equilibria(loop, np.zeros((1, 1)))
    assert (states[0, 0], radii[0]) == pytest.approx((0, 0.5))
