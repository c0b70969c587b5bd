"""Tuning a saved controller while it runs, in Python, in C and in the FMU."""

import ctypes
import json
import shutil

import fmpy
import numpy as np
import pytest
from export.deployment import LAW, STEP, TANKS, InC, deployed, export
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu

from manifold_mpc.files import read_arrays

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
TUNABLE = TANKS | {
    "define": {"effort": 0.1, "u_max": 2.5, "u_min": "-sqrt(u_max)"},
    "tunable": {"effort": [0.01, 1], "u_max": [0.1, 3]},
    "inputs": {"u": {"bounds": ["u_min", "u_max"], "step_weight": "effort"}},
}
WEIGHTS = [*LAW, 0.05, 0]  # an offset, which integral action removes


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tunable")


@pytest.fixture(scope="module")
def controller(folder):
    return deployed(folder, TUNABLE, WEIGHTS)


def tune_in_c(loop, index, value):
    return loop.library.plant_tune(loop.state, index, ctypes.c_double(value))


def test_a_loop_holds_the_defaults_and_refuses_values_outside_the_ranges(controller, folder):
    loop = controller.start()
    assert read_arrays(folder / "controller.npz")[0]["format_version"] == 6
    assert controller.tunable == {"effort": (0.01, 1), "u_max": (0.1, 3)}
    assert (loop.references, loop.tuned) == (["r"], {"effort": 0.1, "u_max": 2.5})
    for bad in (3.001, 0.0999, np.nan, np.inf, 10**400, "1", None, True, [1, 2]):
        with pytest.raises(ValueError, match="u_max"):
            loop.tune(effort=0.5, u_max=bad)
    with pytest.raises(ValueError, match="r is not tunable"):
        loop.tune(r=1)
    assert loop.tuned == {"effort": 0.1, "u_max": 2.5}
    loop.tune(effort=1, u_max=np.float64(0.1))
    assert loop([0], [2]) == 0.1
    assert controller.start().tuned == {"effort": 0.1, "u_max": 2.5}


def test_a_saved_state_keeps_the_tuned_values(controller):
    loop, other = controller.start(), controller.start()
    loop.tune(u_max=0.7)
    loop([0], [2])
    state = json.loads(json.dumps(loop.get_state()))
    with pytest.raises(ValueError, match="outside its range"):
        other.set_state(state | {"tuned": {"effort": 0.1, "u_max": 9}})
    other.set_state(state)
    assert other([0.1], [2]) == loop([0.1], [2]) == 0.7


def test_tuning_leaves_the_estimate_alone(controller):
    tuned, plain = controller.start(), controller.start()
    for step in range(6):
        tuned.tune(effort=[0.01, 1][step % 2])
        for loop in (tuned, plain):
            loop.follow([0.1 * step], [1], [0.4])
    assert [tuned.estimate[name] for name in "abd"] == [plain.estimate[name] for name in "abd"]


def test_c_follows_python_and_both_keep_a_tuned_bound_without_windup(controller, folder):
    loop, in_c, x = controller.start(), InC(folder), np.zeros(2)
    for index, value in [(2, 1), (-1, 1), (1, 3.0001), (0, 0.00999), (0, np.nan)]:
        assert tune_in_c(in_c, index, value) == -1
    assert tune_in_c(in_c, 0, np.float32(0.01)) == tune_in_c(in_c, 0, 0.1) == 0
    for step in range(200):
        if step in (0, 90):
            u_max = 0.1 if step == 0 else 2.0  # a float would round 0.1 upwards
            loop.tune(u_max=u_max)
            assert tune_in_c(in_c, 1, u_max) == 0
        u, u_in_c = loop([x[1]], [0.15]), in_c([x[1]], [0.15])
        assert u_in_c == pytest.approx(u, abs=1e-5)
        assert max(u[0], u_in_c[0]) <= u_max
        if step == 89:  # the set point is out of reach, but within the integrator's band
            assert (u[0], loop.get_state()["trim"]) == (0.1, [0])
        x = (STEP @ [*x, u[0], 0])[:2]
    assert x[1] == pytest.approx(0.15, abs=1e-4)


def test_a_controller_without_sensors_is_tuned_too(tmp_path):
    controller = deployed(tmp_path, TUNABLE | {"sensors": {}, "estimate": {}}, WEIGHTS)
    loop, in_c = controller.start(), InC(tmp_path)
    loop.tune(effort=1, u_max=2)
    assert tune_in_c(in_c, 0, 1) == tune_in_c(in_c, 1, 2) == 0
    for each in (loop, in_c):
        assert each([0, 0], [0, 0]) == pytest.approx(0.05)
        assert each([2, 3], [0, 0]) == pytest.approx(-np.sqrt(2))
    assert controller(np.array([2.0, 3, 0, 0, 1, 0.25])) == -0.5
    assert controller.policy([[0, 0, 2, 0, 1, 0.25], [0, 0, 2, 0, 1, 7]]).ravel().tolist() == [
        0.25,
        3,
    ]


@pytest.mark.slow
def test_the_fmu_has_tunable_parameters(controller, folder):
    export(folder / "controller.npz", "tanks", folder, to="fmu")
    assert validate_fmu(str(folder / "tanks.fmu")) == []
    description = fmpy.read_model_description(folder / "tanks.fmu")
    variables = {each.name: each for each in description.modelVariables}
    bound = variables["u_max"]
    assert (bound.causality, bound.variability) == ("parameter", "tunable")
    assert [float(each) for each in (bound.min, bound.start, bound.max)] == [0.1, 2.5, 3]
    b, r, u, effort, u_max = (variables[n].valueReference for n in "b r u effort u_max".split())
    unzipped = fmpy.extract(folder / "tanks.fmu", folder / "unzipped")
    fmu = FMU2Slave(guid=description.guid, modelIdentifier="tanks", unzipDirectory=unzipped)
    fmu.instantiate()
    fmu.setReal([b, r, u_max], [0, 2, 0.5])
    fmu.setupExperiment()
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    fmu.doStep(0, 0.5)
    saved = fmu.getFMUstate()
    with pytest.raises(FMICallException):
        fmu.setReal([effort, u_max], [0.3, 4])
    assert fmu.getReal([u, effort, u_max]) == [0.5, 0.1, 0.5]
    fmu.setReal([u_max], [0.75])
    fmu.doStep(0.5, 0.5)
    assert fmu.getReal([u]) == [0.75]
    fmu.setFMUstate(saved)
    assert fmu.getReal([u_max]) == [0.5]
    fmu.freeFMUstate(saved)
    fmu.freeInstance()
