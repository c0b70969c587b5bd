"""Configs as people type them, and the messages for their usual slips."""

import json
import math

import jsonschema
import pytest
from helpers import DATA, ROOT, SCALAR, configured, system_of

from manifold_mpc.config.problem import Problem
from manifold_mpc.config.reading import document
from manifold_mpc.config.reading.loading import from_files
from manifold_mpc.errors import UserError
from manifold_mpc.model.model import Model
from manifold_mpc.pipeline.validation import validate

SCHEMA = json.loads((ROOT / "config.schema.json").read_text())
AS_TYPED = (DATA / "configs/as_typed.yaml").read_text()
EVERYWHERE = """\
studies:
regressors: {ann: {rate: 1/500}}
systems:
  plant:
    define: {top: 2 * half, half: 1.5, Ts: 0.1, rho: dt / 4}
    states: {x: {sample: [-top, top], bounds: [-Infinity, "max(top, 4)"], soft: 10^3}}
    inputs: {u: {bounds: [None, sqrt(4)], max_step: +inf, step_weight: rho}}
    parameters:
    linear: {A: [[1 - dt]], B: Ts}
    dt: Ts
    horizon: 0.3 / dt
    cost: {Q: [[top^2]], R: rho, terminal: [[pi]], stage: x / horizon}
    constraints: x ≤ top
    solver:
    sampling: {trajectories: 10 * horizon}
    closed_loop: {noise: {x: top / 100}}
    scenarios: {step: {start: {x: -half}}}
"""


def read(tmp_path, text):
    (tmp_path / "mine.yaml").write_text(text, encoding="utf-8")
    return validate(from_files([tmp_path / "mine.yaml"]))


def test_the_arm(tmp_path):
    arm = read(tmp_path, AS_TYPED).systems["arm"]
    assert arm.ranges["angle"] == (-math.pi / 4, math.pi / 4)
    assert arm.states["speed"].bounds == (-3, None)
    model = Model(Problem.model_validate_json(arm.problem().model_dump_json()))
    expected = [0.5 + 0.1 * 2, 2 + 0.1 * (1 - math.sin(0.5))]
    assert model.dynamics([0.5, 2], 1, []).full().ravel() == pytest.approx(expected)
    assert float(model.function("row", model.rows[-1].excess)([0.5, 2], 1, [])) == 0.5


def test_constants_wherever_a_number_goes(tmp_path):
    config = read(tmp_path, EVERYWHERE)
    plant = config.systems["plant"]
    x, u = plant.states["x"], plant.inputs["u"]
    assert (x.sample, x.bounds, x.soft) == ((-3, 3), (None, 4), 1000)
    assert (u.bounds, u.max_step, u.step_weight) == ((None, 2), None, 0.025)
    assert (plant.dt, plant.horizon, plant.sampling.trajectories) == (0.1, 3, 30)
    assert [plant.linear.A, plant.linear.B, plant.cost.terminal] == [[[0.9]], [[0.1]], [[math.pi]]]
    assert (plant.closed_loop.noise, plant.scenarios["step"].start) == ({"x": 0.03}, {"x": -1.5})
    assert config.regressors["ann"].rate == 0.002
    model = Model(Problem.model_validate_json(plant.problem().model_dump_json()))
    assert float(model.function("cost", model.stage_cost)(1, 2, [])) == pytest.approx(9.1 + 1 / 3)


@pytest.mark.parametrize("text", [AS_TYPED, EVERYWHERE], ids=["arm", "everywhere"])
def test_the_editor_accepts_them(tmp_path, text):
    (tmp_path / "mine.yaml").write_text(text, encoding="utf-8")
    jsonschema.validate(document.read(tmp_path / "mine.yaml").data, SCHEMA)


def test_constants_belong_to_their_system():
    systems = {"a": SCALAR | {"define": {"n": 2}}, "b": SCALAR | {"horizon": "n"}}
    with pytest.raises(UserError, match=r"systems\.b\.horizon: .*unknown constant 'n'"):
        configured({"systems": systems})


def test_a_variable_may_still_be_called_dt():
    system = system_of(SCALAR | {"dt": 3, "define": {"dt": 2}, "next": {"x": "dt * u"}})
    assert float(Model(system).dynamics(0, 1, [])) == 2


def test_text_copied_from_a_page(tmp_path):
    copied = "```yaml\n" + AS_TYPED.replace(" ", "\xa0") + "```\n"
    assert read(tmp_path, copied).systems["arm"] == read(tmp_path, AS_TYPED).systems["arm"]


def test_tabs_that_do_not_indent(tmp_path):
    text = AS_TYPED.replace("dt: 0.1", "dt:\t0.2\t# s\n\t\n\t# moves")
    assert read(tmp_path, text).systems["arm"].dt == 0.2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("    dt:", "\tdt:", ":10: .*indented with a tab"),
        ("---", "---\nseed: 1", ":16: a second YAML document"),
        (
            "sin(angle))",
            "max(angle, min(speed, 1)))",
            r':9: .*comma.*"speed .*min\(speed, 1\)\)\)"',
        ),
        ("[-2, 2]", "[-2, min(2, 3)]", r':8: .*comma.*"min\(2, 3\)"'),
        ("sin(angle))", "sin(angle)", r":9: .*expected an operator or '\)'"),
        ("0.1 * torque", "0,1 * torque", ":12: .*comma.*point"),
        ("[-2, 2]", "(-2, 2)", r":8: .*square brackets: \[-2, 2\]"),
        ("torque * speed <= 1.5", "{expression: 0 <= speed, speed <= 1}", ":14: .*comma.*its own"),
        ("references:", "constants: {m: 2}", ":7: .*under `define`"),
        ("dt: 0.1", "dt: 0,1", ":10: .*comma.*point"),
        ("references:", "parameters: {m: 2}", r":7: .*parameters.m: .*`define: \{m: 2\}`"),
        ("references:", "references: {m: {value: 2}}", ":7: .*under `define`"),
        ("references:", "references: {r: [0, 1]}", r"r: \{sample: \[0, 1\]\}"),
        ("[-2, 2]", "[-2, speed]", ":8: .*speed varies"),
        ("[-2, 2]", "[-2, 1/0]", ":8: .*no finite value"),
        ("[-2, 2]", "[+inf, 2]", ":8: .*finite"),
        ("dt: 0.1", "dt: h\n    define: {h: 2 * dt}", ":10: .*h -> dt -> h"),
        ("    dt: 0.1\n", "", ":9: .*Add `dt: "),
        ("horizon: 10", "horizon: 10 / 4", ":11: .*integer.*2.5"),
        ("<= 1.5", "<= top", r":14: .*constraints\[0\]: unknown name 'top'"),
        ("<= 1.5", "", r":14: .*constraints\[0\].*comparison"),
    ],
)
def test_typing_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, AS_TYPED.replace(old, new))


def test_too_many_equalities(tmp_path):
    text = (DATA / "configs/too_many_equalities.yaml").read_text()
    with pytest.raises(UserError, match=r":13: .*3 must hold .* only 2 free .*Lengthen `horizon`"):
        read(tmp_path, text)
    longer = text.replace("horizon: 2", "horizon: 3")
    read(tmp_path, longer)
    read(tmp_path, text.replace("a == 0,", "a == 0, soft: 10,"))
    with pytest.raises(UserError, match=r"3 must hold at the first step.* only 1 free"):
        read(tmp_path, longer.replace("last", "first"))
    with pytest.raises(UserError, match=r"5 must hold .* only 3 free .*Remove some"):
        read(tmp_path, longer.replace("a == 0, steps: last", "a == 0"))
    with pytest.raises(UserError, match="only 2 free"):
        read(tmp_path, text.replace("inputs: {", "inputs: {idle: {bounds: [0, 1]}, "))
