"""Bad, missing and stuck readings, in Python and in C."""

import ctypes
import json

import numpy as np
import pytest
from export.deployment import LAW, STEP, TANKS, InC, deployed
from helpers import DATA

import manifold_mpc
from manifold_mpc.export.c.source import generate_c, write_c
from manifold_mpc.files import read_arrays
from manifold_mpc.runtime.memory import Memory

pytestmark = pytest.mark.slow
MISSING, STUCK, RESTARTED = 4, 8, 16
NOISE = 0.01
UNMODELLED_LOAD = {"estimate": {}, "parameters": {}, "linear": TANKS["linear"] | {"E": None}}
SYSTEMS = {
    "gated": TANKS | {"sensors": {"b": {"noise": NOISE, "range": [-0.7, 4.2]}}},
    "ungated": TANKS | {"sensors": {"b": {"noise": NOISE, "gate": False}}},
    "slow": TANKS | UNMODELLED_LOAD | {"sensors": {"b": {"noise": NOISE, "every": 10}}},
}
ACCESSORS = """
double residual(const plant_state *state) { return (double)state->residual[0]; }
long missing(const plant_state *state) { return state->missing[0]; }
"""


class Diagnosed(InC):
    """The exported loop, with the diagnosis of its sensor b."""

    def __init__(self, folder, controller, precision):
        region = controller.parts.interface.region
        code = generate_c("plant", controller, region, estimator_precision=precision)
        write_c(code, folder / "controller")
        (folder / "controller.c").write_text(code.source + ACCESSORS)
        super().__init__(folder)
        self.library.residual.restype = ctypes.c_double

    def start(self):
        self.library.plant_init(self.state)
        return self

    @property
    def residuals(self):
        return {"b": self.library.residual(self.state)}

    @property
    def missing(self):
        return {"b": self.library.missing(self.state)}


@pytest.fixture(scope="module")
def controllers(tmp_path_factory):
    return {
        name: deployed(tmp_path_factory.mktemp(name), system, LAW[: 3 + len(system["estimate"])])
        for name, system in SYSTEMS.items()
    }


@pytest.fixture(scope="module", params=["python", "float"])
def start(request, controllers, tmp_path_factory):
    """Starts a loop of the named system."""
    built = {}

    def begin(name):
        if request.param == "python":
            return controllers[name].start()
        if name not in built:
            built[name] = Diagnosed(tmp_path_factory.mktemp(name), controllers[name], request.param)
        return built[name].start()

    return begin


def run(loop, steps, sensor=lambda k, b: b, x=(0, 0), load=0.0, reference=lambda k: 1.2):
    """Returns the rows b, u, the status without flag 1, and the count of missing readings."""
    x, rows, rng = np.array(x, float), [], np.random.default_rng(0)
    for k in range(steps):
        (u,) = loop([sensor(k, x[1] + NOISE * rng.normal())], [reference(k)])
        rows.append([x[1], u, loop.status & ~1, loop.missing["b"]])
        x = STEP[:2] @ [*x, load, u]
    return np.array(rows).T


def test_the_estimate_and_the_residual_are_those_of_the_textbook_filter(start):
    loop, rng = start("gated"), np.random.default_rng(1)
    a, h, q = STEP[:3, :3], np.array([0, 1.0, 0]), np.diag([0.01, 0.01, 0.03]) ** 2
    estimate, p = np.array([0, 1.0, 0]), np.diag([4.0, 4, 2]) ** 2 / 12
    x = np.array([1.0, 0.5, 0.3])
    for k in range(60):
        y = float(np.float32(x[1] + NOISE * rng.normal() + (k == 30)))
        variance = h @ p @ h + NOISE**2
        residual = (y - h @ estimate) / np.sqrt(variance)
        if k != 30:
            gain = p @ h / variance
            estimate, p = estimate + gain * (y - h @ estimate), p - np.outer(gain, h @ p)
        (u,) = loop([y], [1])
        assert loop.residuals["b"] == pytest.approx(residual, abs=1e-3)
        if k < 15:  # before the integral action starts
            assert u == pytest.approx(
                np.clip(np.dot(LAW, np.insert(estimate, 2, 1)), -3, 3), abs=1e-4
            )
        estimate, p = a @ estimate + STEP[:3, 3] * u, a @ p @ a.T + q
        x = a @ x + STEP[:3, 3] * u


@pytest.mark.parametrize("wild", [0.0, 1.5, 4.3, -9999, np.inf])
def test_one_wild_reading_counts_as_a_missing_one(start, wild):
    with_wild, with_gap = (
        run(start("gated"), 60, lambda k, b, bad=bad: bad if k == 40 else b)
        for bad in (wild, np.nan)
    )
    assert (with_wild == with_gap).all()
    assert with_wild[2].tolist() == [MISSING * (k == 40) for k in range(60)]


def test_the_gate_can_be_turned_off(start):
    _, u, status, _ = run(start("ungated"), 41, lambda k, b: 0.0 if k == 40 else b)
    assert not status.any()
    assert u[40] - u[39] > 1


def test_the_first_readings_pass_however_unexpected(start):
    _, _, status, _ = run(start("gated"), 30, x=(-7, 4))
    assert not status.any()


def test_a_lasting_change_is_followed_after_three_readings(start):
    b, _, status, missing = run(start("gated"), 120, lambda k, b: b + 0.6 * (k >= 40))
    assert missing[39:45].tolist() == [0, 1, 2, 3, 0, 0]
    assert np.flatnonzero(status).tolist() == [40, 41, 42]
    assert b[-20:].mean() == pytest.approx(1.2 - 0.6, abs=0.02)


def test_a_reading_outside_its_range_stays_rejected(start):
    b, _, status, missing = run(start("gated"), 100, lambda k, b: 4.21 if k >= 40 else b)
    assert missing[40:].tolist() == list(range(1, 61))
    assert (status[40:] == MISSING).all()
    assert b[-1] == pytest.approx(1.2, abs=0.1)


@pytest.mark.parametrize("limit", [-0.7, 4.2])
def test_a_reading_on_a_limit_of_its_range_is_valid(start, limit):
    for reading in (limit, np.float32(limit)):
        loop = start("gated")
        loop([reading], [1])
        assert loop.status in (0, 1)


def test_the_loop_does_not_start_on_a_reading_outside_its_range(controllers):
    with pytest.raises(ValueError, match="valid reading of b"):
        controllers["gated"].start()([4.3], [1])


def test_a_stuck_sensor_is_reported_until_it_moves_again(start):
    def sensor(k, b):
        return 1.2 if 40 <= k < 62 else b

    _, _, status, _ = run(start("ungated"), 70, sensor, reference=lambda k: 1.2 - 0.5 * (k >= 50))
    flagged = np.flatnonzero(status.astype(int) & STUCK)
    assert 50 <= flagged[0] <= 60
    assert flagged.tolist() == list(range(flagged[0], 62))


@pytest.mark.parametrize("changes", [{}, UNMODELLED_LOAD])
@pytest.mark.parametrize("noise", [0, NOISE])
def test_quantization_and_a_wrong_model_raise_no_alarm(tmp_path, changes, noise):
    system = TANKS | changes | {"sensors": {"b": noise}}
    law = LAW[: 3 + len(system["estimate"])]
    parts = deployed(tmp_path, system, law, noise=noise).parts
    grid = np.meshgrid([1e-12, 0.004, 0.03, 0.1], [0.7, 1, 1.3], [0, 0.4])
    step, gain, load = (each.ravel() for each in grid)
    memory, x = Memory(parts.interface, parts.estimator, len(step)), np.zeros((len(step), 2))
    for r in np.repeat([1.2, 0.4, 1.7], 130):
        y = (step * np.round(x[:, 1] / step)).astype("f4")
        u = np.clip(memory.update(y[:, None], np.full((len(y), 1), r)) @ law, -3, 3)
        memory.record_input(u[:, None])
        x = np.column_stack([x, load, gain * u]) @ STEP[:2].T
        assert not memory.sensors.missing.any()
        assert not memory.sensors.stuck.any()


def test_a_slow_sensor_is_missed_only_once_it_is_overdue(start):
    def sensor(k, b):
        return b if k % 10 == 7 and k != 37 else np.nan

    _, _, status, missing = run(start("slow"), 60, sensor)
    assert missing.tolist() == [0] * 37 + list(range(1, 11)) + [0] * 13
    assert (status == MISSING * (missing > 0)).all()
    _, _, status, _ = run(start("slow"), 12, lambda k, b: np.nan)
    assert status.tolist() == [0] * 10 + [MISSING] * 2


def test_a_slow_sensor_leaves_no_offset(start):
    loop, x = start("slow"), np.zeros(2)
    for k in range(601):
        b = x[1]
        x = STEP[:2] @ [*x, 0.05, *loop([np.nan if k % 10 else b], [1.2])]
    assert b == pytest.approx(1.2, abs=1e-4)


def test_a_restart_is_reported(tmp_path):
    settings = TANKS | {"linear": None, "ode": {"a": "u + d - sinh(a)", "b": "(a - b) / 2"}}
    controller = deployed(tmp_path, settings, LAW)
    for loop in (controller.start(), Diagnosed(tmp_path, controller, "float")):
        statuses = []
        for y in [0.0] * 20 + [6.0] * 4:  # a jump by more than the range of b
            loop.follow([y], [0], [0])
            statuses.append(loop.status & ~1)
        assert statuses == [0] * 20 + [MISSING] * 3 + [RESTARTED]


def test_a_controller_of_an_earlier_release_has_a_diagnosis_but_no_gate(tmp_path):
    controller = manifold_mpc.load(DATA / "draining_tanks.npz")
    for loop in (controller.start(), Diagnosed(tmp_path, controller, "double")):
        for y in [0.45] * 20 + [5.0]:  # which restarts the filter
            loop.follow([y], [0.45], [0.5 * np.sqrt(0.45)])
        assert loop.status in (0, 1)
        assert min(loop.residuals.values()) > 100


def test_a_gate_needs_format_6(tmp_path):
    deployed(tmp_path, TANKS, LAW)
    assert read_arrays(tmp_path / "controller.npz")[0]["format_version"] == 6


def test_the_diagnosis_is_saved_with_the_state_and_an_earlier_state_needs_none(controllers):
    loop, restored = controllers["gated"].start(), controllers["gated"].start()
    run(loop, 22, lambda k, b: b if k < 20 else 3.0)
    state = json.loads(json.dumps(loop.get_state(), allow_nan=False))
    restored.set_state(state)
    assert (restored.missing, restored.stuck) == ({"b": 2}, {"b": False})
    del state["sensor_record"]
    restored.set_state(state)
    assert (restored.missing, restored.estimate) == ({"b": 0}, loop.estimate)
