"""The FMU through FMPy, for model exchange and co-simulation, against the Python loop."""

import ctypes
import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import fmpy
import numpy as np
import pytest
from export.deployment import (
    LAW,
    TANKS,
    WARNINGS,
    deployed,
    export,
)
from fmpy import fmi2
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from helpers import DATA, call, interface_of
from scipy.interpolate import PchipInterpolator
from scipy.linalg import expm

import manifold_mpc
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.layers import Affine

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
ME, CS = "ModelExchange", "CoSimulation"
WARNING, ERROR = 1, 3
DT = TANKS["dt"]


class Importer:
    """An initialized instance of an FMU with one control input, and what it has logged."""

    def __init__(self, folder, interface, start=0.0):
        self.log, self.time = [], start
        description = fmpy.read_model_description(folder, validate=False)
        self.fmu = {ME: fmi2.FMU2Model, CS: fmi2.FMU2Slave}[interface](
            guid=description.guid, modelIdentifier=description.modelName, unzipDirectory=str(folder)
        )
        # FMPy's `logger` argument would replace the logger of every instance in the process.
        logger = fmi2.fmi2CallbackLoggerTYPE(self.record)
        self.fmu.instantiate(callbacks=fmi2.fmi2CallbackFunctions(logger=logger))
        self.n_inputs = sum(each.causality == "input" for each in description.modelVariables)
        self.fmu.setupExperiment(startTime=start)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()
        if interface == ME:
            self.finish_event()

    def record(self, environment, name, status, category, message):
        self.log.append((status, message.decode()))

    def set(self, *inputs):
        self.fmu.setReal(range(self.n_inputs), inputs)

    @property
    def u(self):
        return self.fmu.getReal([self.n_inputs])[0]

    @property
    def status(self):
        return self.fmu.getInteger([self.n_inputs + 1])[0]

    def do_step(self, step, *inputs):
        self.set(*inputs)
        self.fmu.doStep(self.time, step)
        self.time += step
        return self.u

    def event(self, time, *inputs):
        self.fmu.setTime(time)
        self.fmu.completedIntegratorStep()
        self.fmu.enterEventMode()
        self.set(*inputs)
        return self.finish_event()

    def finish_event(self):
        again, terminate, _, _, has_next, self.next_event = self.fmu.newDiscreteStates()
        assert (again, terminate, has_next) == (False, False, True)
        self.fmu.enterContinuousTimeMode()
        return self.u

    def sample(self, *inputs):
        """Takes the next sample of `tanks` through either interface."""
        if isinstance(self.fmu, fmi2.FMU2Slave):
            return self.do_step(DT, *inputs)
        return self.event(self.next_event, *inputs)


def extracted(file, name):
    export(file, name, file.parent, "fmu")
    return Path(fmpy.extract(file.parent / f"{name}.fmu", file.parent / name))


def build_from_sources(folder, name, *options):
    (binary,) = folder.glob("binaries/*/*")
    headers = next(Path(fmpy.__file__).parent.rglob("fmi2Functions.h")).parent
    flags = ["-std=c99", *WARNINGS, "-isystem", headers, "-shared", "-fPIC", "-o", binary]
    binary.unlink()
    call("cc", *flags, *options, f"{name}.c", f"{name}_fmu.c", "-lm", cwd=folder / "sources")


@pytest.fixture(scope="module")
def tanks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tanks")
    deployed(folder, TANKS, LAW)
    return extracted(folder / "controller.npz", "tanks")


@pytest.fixture
def loop(tanks):
    return manifold_mpc.load(tanks.parent / "controller.npz").start()


@pytest.fixture(scope="module")
def echo(tmp_path_factory):
    """u = x0, sampled every 0.1 s, which no binary fraction equals."""
    file = tmp_path_factory.mktemp("echo") / "controller.npz"
    layers = [Affine(np.eye(1), np.zeros(1))]
    storage.save(file, "controller", layers, interface_of(1, horizon=1), {"problem": {"dt": 0.1}})
    return extracted(file, "fmu")  # the name that is most likely to collide with the wrapper's


@pytest.mark.slow
def test_a_discrete_output_has_exactly_the_values_of_the_config(tmp_path):
    file, values = tmp_path / "controller.npz", [-2.0, 0.1, 0.7, 2.0]
    interface = replace(interface_of(1, horizon=1), values=[values])
    layers = [Affine(np.eye(1), np.zeros(1))]
    storage.save(file, "controller", layers, interface, {"problem": {"dt": 0.1}})
    unit = Importer(extracted(file, "relay"), ME)
    assert [unit.sample(x) for x in (-1.5, 0.3, 0.5, 1.9)] == values


@pytest.mark.parametrize("interface", [ME, CS])
def test_it_gives_the_variable_that_is_outside_the_region(tanks, interface):
    unit = Importer(tanks, interface)
    for reference, status, index in ((1, 0, -1), (2.5, 1, 2), (1, 0, -1)):
        unit.sample(1, reference)
        assert (unit.status, *unit.fmu.getInteger([7])) == (status, index)


def plant(x, u, duration):
    """Advances the tanks exactly, under a constant load."""
    rates = np.array([[-1, 0, 1, 1], [0.5, -0.5, 0, 0], [0] * 4, [0] * 4])
    return expm(duration * rates)[:2] @ [*x, 0.4, u]


def measured(x, sample):
    return np.nan if sample == 30 else x[1]


def python_closed_loop(loop, delay=0.0):
    """Returns the control input and the status of 80 samples, with each input `delay` late."""
    x, previous, rows = np.zeros(2), 0.0, []
    for k in range(80):
        (u,) = loop([measured(x, k)], [1.2])
        x = plant(plant(x, previous, delay), u, DT - delay)
        previous = u
        rows.append([u, loop.status])
    return np.array(rows)


@pytest.mark.slow
def test_the_description_offers_both_interfaces_with_direct_feedthrough(tanks):
    assert validate_fmu(str(tanks.with_suffix(".fmu"))) == []
    description = fmpy.read_model_description(tanks)
    references = {each.name: each.valueReference for each in description.modelVariables}
    diagnosis = {"loop.residual.b": 4, "loop.missing.b": 5, "loop.stuck.b": 6}
    diagnosis |= {"loop.outside_variable": 7}
    assert references == {"b": 0, "r": 1, "u": 2, "loop.status": 3} | diagnosis
    for interface in (description.modelExchange, description.coSimulation):
        assert interface.canGetAndSetFMUstate
        assert interface.canSerializeFMUstate
    dependencies = [[each.name for each in output.dependencies] for output in description.outputs]
    assert dependencies == [["b", "r"]] * 6


def test_the_diagnosis_of_a_sensor_is_an_output(tanks, loop):
    unit, x, rows = Importer(tanks, CS), np.zeros(2), []
    for k in range(80):
        if k <= 45:  # and then it sticks
            y = 9.0 if k in (20, 21) else x[1]
        r = 1.2 if k < 50 else 0.2
        x = plant(x, unit.sample(y, r), DT)
        loop([y], [r])
        rows.append([unit.status & 12, *unit.fmu.getInteger([5, 6])])
        assert unit.fmu.getReal([4]) == pytest.approx([loop.residuals["b"]], abs=1e-3)
    assert rows[19:23] == [[0, 0, 0], [4, 1, 0], [4, 2, 0], [0, 0, 0]]
    assert rows[-1] == [8, 0, 1]


@pytest.mark.slow
def test_tables_a_dead_time_and_two_real_sensors_work_together(tmp_path):
    curve = {"x": [-2, -0.5, 0.5, 2], "y": [1, 1.6, 2.4, 4]}
    gain = {"x": [-2, 0, 2], "y": [-3, 3], "z": [[-2.4, 2.4], [-3, 3], [-3.6, 3.6]]}
    settings = {
        "states": {"x": {"sample": [-2, 2]}},
        "inputs": {"u": {"bounds": [-3, 3], "delay": 1.5}},
        "tables": {"curve": curve, "gain": gain},
        "define": {"V": "curve(x) + 0.1 * u"},
        "ode": {"x": "gain(x, u) - x"},
        "dt": DT,
        "horizon": 5,
        "cost": {"stage": "x^2 + u^2"},
        "sensors": {"V": {"noise": 0.01, "range": [0.5, 5]}, "x": {"noise": 0.01, "every": 4}},
    }
    loop = deployed(tmp_path, settings, [-0.3, 0, 0], bias=1.0).start()
    folder = extracted(tmp_path / "controller.npz", "cell")
    unit, voltage = Importer(folder, ME), PchipInterpolator(curve["x"], curve["y"])
    outputs = {v.name: v.valueReference for v in fmpy.read_model_description(folder).modelVariables}
    x, sent, missing = -1.5, [0.0, 0.0], []
    for k in range(30):
        y = [0.0 if k == 20 else voltage(x) + 0.1 * sent[-2], x if k % 4 == 3 else np.nan]
        u = unit.event(k * DT, *y)
        assert (u, unit.status) == (pytest.approx(loop(y)[0], abs=1e-4), loop.status)
        assert u == pytest.approx(1 - 0.3 * x, abs=3e-3 if k > 3 else 0.5)
        residuals = unit.fmu.getReal([outputs[f"loop.residual.{name}"] for name in "Vx"])
        assert residuals == pytest.approx([loop.residuals[name] for name in "Vx"], abs=1e-2)
        missing.append(unit.fmu.getInteger([outputs[f"loop.missing.{name}"] for name in "Vx"]))
        for acting in sent[-2:]:  # the map is u (1 + x / 10), so each half of a sample is linear
            rate = 1 - acting / 10
            x = acting / rate + (x - acting / rate) * np.exp(-rate * DT / 2)
        sent.append(u)
    assert np.argwhere(missing).tolist() == [[20, 0]]


def test_model_exchange_closes_the_loop_without_delay(tanks, loop):
    unit, x, time, rows = Importer(tanks, ME, start=3), np.zeros(2), 3, []
    for k in range(80):
        u = unit.event(time, measured(x, k), 1.2)
        rows.append([u, unit.status])
        assert unit.next_event == 3 + (k + 1) * DT
        unit.fmu.setTime(time + 0.9 * DT)  # a step that the integrator rejects
        unit.set(-1, 0)
        assert unit.u == u
        assert unit.event(time + DT / 2, 2, 2) == u  # another component's event
        x, time = plant(x, u, DT), unit.next_event
    assert np.array(rows) == pytest.approx(python_closed_loop(loop), abs=1e-4)
    assert (x[1], unit.log) == (pytest.approx(1.2, abs=1e-3), [])


def test_event_iteration_advances_the_controller_once(tanks, loop):
    unit = Importer(tanks, ME)
    for k, b in enumerate([0.3, 0.5, 0.4, 0.9, 1.0]):
        (expected,) = loop([b], [0.6])
        assert abs(expected) < 3  # saturation would hide a wrong estimate
        unit.event(k * DT, 2, 0)  # an earlier event at the same instant
        unit.fmu.enterEventMode()
        for guess in (-1, np.nan, 1):
            unit.set(guess, guess)
            assert abs(unit.u) <= 3
            unit.fmu.newDiscreteStates()
        unit.set(b, 0.6)
        assert unit.u == pytest.approx(expected, abs=1e-4)
        assert unit.finish_event() == pytest.approx(expected, abs=1e-4)
        assert unit.next_event == (k + 1) * DT


def test_model_exchange_may_stay_in_event_mode(tanks, loop):
    unit = Importer(tanks, ME)
    unit.fmu.enterEventMode()
    for k, b in enumerate([0.3, 0.5, 0.4]):
        unit.fmu.setTime(k * DT)
        unit.set(b, 1.2)
        unit.fmu.newDiscreteStates()
        assert unit.u == pytest.approx(loop([b], [1.2])[0], abs=1e-4)


def test_a_late_time_event_is_warned_of_once_and_keeps_the_sample_times(echo):
    unit = Importer(echo, ME)
    assert [unit.event(0.15, 0.5), unit.event(0.45, 0.25)] == [0.5, 0.25]
    assert unit.next_event == pytest.approx(0.5)
    ((status, message),) = unit.log
    assert status == WARNING
    assert "0.05 late" in message


@pytest.mark.parametrize(("substeps", "warnings"), [(1, 1), (4, 1), (10, 0)])
def test_co_simulation_closes_the_loop_one_step_late(tanks, loop, substeps, warnings):
    unit, step = Importer(tanks, CS, start=3), DT / substeps
    x, u, rows = np.zeros(2), 0.0, []
    for k in range(80):
        for _ in range(substeps):
            x, u = plant(x, u, step), unit.do_step(step, measured(x, k), 1.2)
        rows.append([u, unit.status])
    assert np.array(rows) == pytest.approx(python_closed_loop(loop, delay=step), abs=1e-4)
    assert len(unit.log) == warnings
    for status, message in unit.log:
        assert status == WARNING
        assert f"step {step:g} is too long" in message


def test_co_simulation_still_answers_an_importer_that_reads_before_the_step(tanks, loop):
    unit = Importer(tanks, CS)
    for b in (0.3, 0.5, 0.4, 0.9):
        unit.set(b, 1.2)
        u = unit.u
        assert u == pytest.approx(loop([b], [1.2])[0], abs=1e-4)
        assert unit.do_step(DT, b, 1.2) == u


def signal(step):
    return step % 251 / 256


CLOCKS = [
    (1.7e9, 0.1, 1),
    (1.7e9, 0.01, 10),
    (1.7e9, 0.025, 4),
    (-50.0, 0.1 / 3, 3),
    (0.0, float(np.float32(0.1)), 1),
    (0.0, float(np.float32(0.01)), 10),
    (0.0, float(np.float32(0.025)), 4),
]


@pytest.mark.parametrize(("start", "step", "substeps"), CLOCKS)
def test_co_simulation_follows_a_clock_that_sums_its_steps(echo, start, step, substeps):
    unit = Importer(echo, CS, start)
    for k in range(3000):
        assert unit.do_step(step, signal(k)) == signal(k - k % substeps)
    assert len(unit.log) == (substeps < 10)


@pytest.mark.parametrize(("start", "step", "substeps"), CLOCKS)
def test_model_exchange_follows_a_clock_that_sums_its_steps(echo, start, step, substeps):
    unit, time = Importer(echo, ME, start), start
    for k in range(1, 3000):
        time += step
        unit.fmu.setTime(time)
        wants_event, _ = unit.fmu.completedIntegratorStep()
        assert (wants_event or time >= unit.next_event) == (k % substeps == 0)
        if wants_event:
            assert unit.event(time, signal(k)) == signal(k)
    assert unit.log == []


def test_samples_stay_on_the_communication_points_of_a_long_run(echo):
    unit = Importer(echo, CS)
    for _ in range(600_000):
        unit.fmu.dll.fmi2DoStep(unit.fmu.component, unit.time, 0.1, 1)
        unit.time += 0.1
    unit.set(0.25)
    assert unit.u == 0.25
    assert [unit.do_step(0.01, signal(k)) for k in range(1, 12)] == [signal(1)] * 10 + [signal(11)]


@pytest.mark.parametrize("start", [0.0, 1.7e9])
def test_steps_that_do_not_divide_the_sample_time_do_not_change_it(echo, start):
    unit = Importer(echo, CS, start)
    for k in range(1000):
        step = start + 0.03 * (k + 1) - unit.time
        latest_sample = (3 * (k + 1) - 1) // 10 * 10  # in hundredths of a second
        assert unit.do_step(step, signal(k)) == signal(latest_sample // 3)


@pytest.mark.parametrize(
    ("time", "step", "cause"),
    [
        (DT, np.inf, "step inf is negative or not finite"),
        (DT, np.nan, "not finite"),
        (DT, -DT, "negative"),
        (DT, 1e9, "more than 1000000 samples"),
        (DT, 1e308, "more than 1000000 samples"),
        (1e9, DT, "more than 1000000 samples"),
        (np.nan, DT, "not finite"),
        (1e300, DT, "too large"),
        (0, DT, "already at 0.5"),
    ],
)
def test_an_impossible_step_is_an_error_that_changes_nothing(tanks, loop, time, step, cause):
    unit = Importer(tanks, CS)
    unit.sample(0.3, 1.2)
    loop([0.3], [1.2])
    with pytest.raises(FMICallException):
        unit.fmu.doStep(time, step)
    assert unit.log[-1][0] == ERROR
    assert cause in unit.log[-1][1]
    unit.do_step(0, 2, 2)
    assert unit.sample(0.5, 1.2) == pytest.approx(loop([0.5], [1.2])[0], abs=1e-4)


@pytest.mark.parametrize("time", [np.inf, np.nan, 1e300, 1e9])
def test_an_impossible_event_time_is_an_error(echo, time):
    unit = Importer(echo, ME)
    with pytest.raises(FMICallException):
        unit.event(time, 0.5)
    assert [status for status, _ in unit.log] == [ERROR]


@pytest.mark.parametrize("interface", [ME, CS])
def test_a_saved_state_continues_the_run_here_and_in_another_instance(tanks, interface):
    unit, other = Importer(tanks, interface), Importer(tanks, interface)

    def run(importer):
        return [importer.u] + [importer.sample(b, 1.2) for b in (0.3, 0.5, 0.4, 0.9)]

    first, state = run(unit), unit.fmu.getFMUstate()
    clock = {key: value for key, value in vars(unit).items() if key in ("time", "next_event")}
    serialized, expected = unit.fmu.serializeFMUstate(state), run(unit)
    assert expected[1:] != pytest.approx(first[1:], abs=1e-3)
    for importer, saved in ((unit, state), (other, other.fmu.deSerializeFMUstate(serialized))):
        importer.fmu.setFMUstate(saved)
        vars(importer).update(clock)
        assert run(importer) == expected
        importer.fmu.freeFMUstate(saved)
        assert not saved


def test_a_damaged_or_foreign_state_is_refused(tanks, echo):
    def serialized(folder, interface):
        fmu = Importer(folder, interface).fmu
        return fmu.serializeFMUstate(fmu.getFMUstate())

    own, foreign = serialized(echo, CS), [serialized(tanks, CS), serialized(echo, ME)]
    unit = Importer(echo, CS)
    flipped = own[:20] + bytes([own[20] ^ 1]) + own[21:]
    for wrong in (own[:-1], flipped, *foreign):
        with pytest.raises(FMICallException):
            unit.fmu.setFMUstate(unit.fmu.deSerializeFMUstate(wrong))
    assert [status for status, _ in unit.log] == [ERROR] * 4


def test_a_reset_forgets_the_run(tanks, loop):
    unit = Importer(tanks, CS)
    unit.sample(2, 0)
    unit.fmu.reset()
    unit.time = 0
    assert unit.sample(0.3, 1.2) == pytest.approx(loop([0.3], [1.2])[0], abs=1e-4)


@pytest.mark.skipif(sys.platform != "linux", reason="reads an ELF file")
@pytest.mark.parametrize("from_sources", [False, True])
def test_no_call_can_bind_to_another_fmu(tanks, tmp_path, from_sources):
    folder = shutil.copytree(tanks, tmp_path / "copy")
    if from_sources:
        build_from_sources(folder, "tanks")
    (binary,) = folder.glob("binaries/*/*")
    relocations = call("readelf", "--relocs", "--wide", binary, cwd=folder)
    assert "free" in relocations
    assert re.findall(r"\b(?:fmi2|tanks_|fmu_)\w+", relocations) == []
    assert not hasattr(ctypes.CDLL(str(binary)), "tanks_step")


@pytest.mark.parametrize("interface", [ME, CS])
def test_fmpy_simulates_either_interface(echo, interface):
    ramp = np.array([(0, 0), (1, 1)], [("time", float), ("x0", float)])
    found = fmpy.simulate_fmu(
        echo, fmi_type=interface, stop_time=1, output_interval=0.01, input=ramp, record_events=False
    )
    between_samples = found[5::10]
    assert between_samples["u0"] == pytest.approx(between_samples["time"] - 0.05, abs=1e-6)


def test_an_old_file_makes_an_fmu_that_builds_from_its_sources(tmp_path):
    export(DATA / "release_1" / "history.npz", "old", tmp_path, "fmu")
    assert validate_fmu(str(tmp_path / "old.fmu")) == []
    folder = Path(fmpy.extract(tmp_path / "old.fmu", tmp_path / "old"))
    shipped = fmpy.simulate_fmu(folder, stop_time=2)["force"]
    build_from_sources(folder, "old")
    assert fmpy.simulate_fmu(folder, stop_time=2)["force"] == pytest.approx(shipped)
    assert np.ptp(shipped) > 0


def test_an_fmu_that_has_no_measurement_yet_stays_within_the_bounds(tmp_path):
    interface = replace(interface_of(1, horizon=1), low=np.array([0.5]))
    storage.save(tmp_path / "c.npz", "controller", [Affine(np.eye(1), np.ones(1))], interface, {})
    export(tmp_path / "c.npz", "idle", tmp_path, "fmu")
    found = fmpy.simulate_fmu(tmp_path / "idle.fmu", stop_time=2, start_values={"x0": np.nan})
    assert set(found["u0"]) == {0.5}
