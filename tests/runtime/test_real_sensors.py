"""Sensors that see the held input, are late or are slow, against a textbook Kalman filter."""

import numpy as np
import pytest
from export.deployment import LAW, STEP, TANKS, InC, deployed
from helpers import system_of
from scipy.integrate import solve_ivp

from manifold_mpc.features.view import View
from manifold_mpc.model.model import Model
from manifold_mpc.simulation.feedback_laws import explicit
from manifold_mpc.simulation.robust import RobustBatch, RobustSimulator
from manifold_mpc.simulation.sensors import Readings, SensorModel, first_held_inputs


def tanks(sensor, input_delay=0, **more):
    settings = TANKS | {"linear": None, "ode": {"a": "u + d - a", "b": "(a - b) / 2"}}
    settings |= {"define": {"y": "b + 0.4 * u"}, "sensors": {"y": {"noise": 0.05, **sensor}}}
    settings |= {"inputs": {"u": {"bounds": [-3, 3], "delay": input_delay}}}
    return settings | {"integrator": {"method": "rk4", "substeps": 12}} | more


class TextbookFilter:
    """Its state stacks (a, b, d) of this sample and of the `delay` samples before."""

    def __init__(self, delay):
        n = 3 * (delay + 1)
        self.a, self.q, self.h = np.eye(n, k=-3), np.zeros((n, n)), np.eye(n)[-2]
        self.a[:3, :3], self.q[:3, :3] = STEP[:3, :3], np.diag([0.01, 0.01, 0.03]) ** 2
        self.x, self.p = np.zeros(n), np.eye(n)

    def step(self, y, u):
        if np.isfinite(y):
            gain = self.p @ self.h / (self.h @ self.p @ self.h + 0.05**2)
            self.x = self.x + gain * (y - self.h @ self.x)
            self.p = self.p - np.outer(gain, self.h @ self.p)
        estimate = self.x[:3]
        self.x, self.p = self.a @ self.x, self.a @ self.p @ self.a.T + self.q
        self.x[:3] += STEP[:3, 3] * u
        return estimate


@pytest.mark.parametrize(
    ("delay", "every", "input_delay", "previous_input"),
    [(0, 1, 0, True), (0, 1, 0, False), (0, 1, 2, False), (2, 1, 0, False), (3, 4, 1, True)],
)
def test_the_filter_is_the_textbooks(tmp_path, delay, every, input_delay, previous_input):
    settings = tanks({"delay": delay, "every": every}, input_delay, previous_input=previous_input)
    weights = LAW + [0] * max(input_delay, previous_input)
    loop, textbook = deployed(tmp_path, settings, weights).start(), TextbookFilter(delay)
    rng, x, levels, sent = np.random.default_rng(0), np.array([0, 0, 0.3]), [0] * 9, [0] * 9
    for k in range(160):
        feedthrough = 0.4 * sent[-1 - input_delay - delay]
        b = levels[-1 - delay] + 0.05 * rng.normal() if k % every == 0 else np.nan
        sent.append(rng.uniform(-1, 1) if k else 0)
        loop.follow([b + feedthrough], [1], sent[-1:])
        expected = textbook.step(b, u=sent[-1 - input_delay])
        x = STEP[:3] @ [*x, sent[-1 - input_delay]]
        levels.append(x[1])
    assert [loop.estimate[name] for name in "abd"] == pytest.approx(expected, abs=1e-5)


def test_the_first_reading_sees_the_previous_input_that_the_caller_gives(tmp_path):
    loop = deployed(tmp_path, tanks({}, previous_input=True), [*LAW, 0]).start()
    loop([0.5 + 0.4 * 2], [1, 2])
    assert loop.estimate["b"] == pytest.approx(0.5, abs=2e-3)


def test_the_first_reading_of_a_late_sensor_tells_of_the_present_state(tmp_path):
    slow_plant = {"ode": {"a": "u + d - a", "b": "(a - b) / 200"}, "define": {"y": "b"}}
    loop = deployed(tmp_path, tanks({"delay": 5}) | slow_plant, LAW).start()
    loop([2.8], [1])
    assert loop.estimate["b"] == pytest.approx(2.8, abs=0.01)


def test_an_output_that_depends_on_the_input_meets_its_set_point(tmp_path):
    settings = tanks({}, cost={"stage": "(y - r)^2"})
    law = [-0.5, -1, 2.5 / 1.4, -1]  # its steady state has a = b = u = r / 1.4, and y = r
    loop, x, u = deployed(tmp_path, settings, law, bias=0.05).start(), [0, 0], 0
    for _ in range(200):
        (u,) = loop([x[1] + 0.4 * u], [1])
        x = STEP[:2] @ [*x, 0, u]
    assert x[1] + 0.4 * u == pytest.approx(1, abs=1e-4)  # the law's own error would leave 0.028


@pytest.mark.slow
def test_c_follows_a_nonlinear_plant_through_a_late_and_slow_sensor_that_sees_the_input(tmp_path):
    settings = tanks({"noise": 0.01, "delay": 2, "every": 2}, integrator={"tolerance": 1e-5})
    settings |= {"ode": {"a": "u + d - sinh(a)", "b": "(a - b) / 2"}}
    settings |= {"define": {"y": "b + 0.1 * u * b"}}
    deployed(tmp_path, settings, LAW)
    loop, x, u, readings = InC(tmp_path), [0.5, 0.5], 0, [0.5] * 2
    for k in range(400):
        readings.append(x[1] + 0.1 * u * x[1])
        (u,) = loop([np.nan if k % 2 else readings[-3]], [0.5])
        x = solve_ivp(
            lambda _, x, u=u: [u + 0.3 - np.sinh(x[0]), (x[0] - x[1]) / 2], (0, 0.5), x, rtol=1e-8
        ).y[:, -1]
    assert x[1] == pytest.approx(0.5, abs=1e-3)


def test_the_simulated_sensors_are_late_and_slow_and_see_the_input_that_acts():
    sensors = {"y": {"delay": 1}, "a": {"every": 3}}
    system = system_of(tanks({}, input_delay=1, sensors=sensors))
    model, p = Model(system), np.zeros((1, 2))
    held = first_held_inputs(model, np.array([[0, 0, 10, 0, 0]]))
    readings, found = Readings(SensorModel(model, system), held, phases=np.array([2])), []
    for k in range(5):  # a = b = k, and the input 10 * (k + 2) acts one sample later
        x = np.array([[k, k, 10 * (k + 1)]])
        found.append(readings.read(x, p)[0])
        readings.record_input(x, np.array([[10 * (k + 2)]]), p)
    late, slow = np.transpose(found)
    assert late == pytest.approx([4, 4, 1 + 4, 2 + 8, 3 + 12])
    np.testing.assert_array_equal(slow, [np.nan, 1, np.nan, np.nan, 4])


def test_the_filter_agrees_with_the_sensors_that_validation_simulates(tmp_path):
    settings = tanks({"noise": 0.001, "delay": 2, "every": 3}, input_delay=1.5)
    system, controller = system_of(settings), deployed(tmp_path, settings, [*LAW, 0, 0], noise=1e-3)
    model, parts = Model(system), controller.parts
    points = model.draw(np.random.default_rng(0), 3)
    simulator = RobustSimulator(
        model, system, system.true_plant(), np.zeros(model.n_x), points, hold=60, seed=0
    )
    law = explicit(controller, View(model, ["a", "b"]), parts.interface, parts.estimator)
    run = RobustBatch(simulator, simulator.draw(np.arange(3)), law).noisy()
    assert np.isfinite(run.measured[:, :3, 0]).argmax(axis=1).tolist() == [0, 2, 1]
    assert run.estimated[:, -1, :2] == pytest.approx(run.trajectory.x[:, -2, :2], abs=0.01)
