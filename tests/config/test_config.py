import pytest
from helpers import CART, ROOT, SCALAR, configured, system_of, write

from manifold_mpc.cli import main
from manifold_mpc.config.reading.loading import from_files, from_snakemake
from manifold_mpc.errors import UserError
from manifold_mpc.pipeline.validation import validate

TYPED = """\
# Température en °C
systems:
  NO:
    states: {NO: {sample: [-.5, 1e0], bounds: [-.inf, null]}, on: {sample: [0, 1]}}
    inputs: {y: {bounds: [-1, 1], step_weight: 1e-3}}
    define: {lambda: .5, E: 2, gamma: lambda^2}
    next: {NO: gamma * NO + y, on: on / E}
    horizon: 3
    cost: {stage: NO^2 + y^2}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_what_people_type(tmp_path, encoding):
    path = tmp_path / "mine.yaml"
    path.write_text(TYPED, encoding=encoding, newline="\r\n")
    config = validate(from_files([path]))
    system = config.systems["NO"]
    assert config.run.systems == ["NO"]
    assert system.ranges == {"NO": (-0.5, 1), "on": (0, 1)}
    assert system.states["NO"].bounds == (None, None)
    assert system.inputs["y"].step_weight == 0.001


@pytest.mark.parametrize(
    ("change", "key", "fix"),
    [
        ({"horizn": 3}, "horizn", "Did you mean 'horizon'"),
        ({"next": {"x": "x + uu"}}, "next.x", "Did you mean 'u'"),
        ({"next": {}}, "next", "equation for x is missing"),
        ({"define": {"a": "b", "b": "a + 1"}}, "define", "circular"),
        ({"define": {"x": 1}}, "define.x", "Rename"),
        ({"inputs": {"u": {"bounds": [2, -2]}}}, "inputs.u.bounds", "Write [-2, 2]"),
        ({"inputs": {"u": {"bounds": [2]}}}, "inputs.u.bounds", "[low, high]"),
        ({"inputs": {"u": {}}, "previous_input": True}, "inputs.u", "sample"),
        ({"states": {"x": {}}}, "states.x", "sample"),
        ({"references": {"cost": {"sample": [0, 1]}}}, "references.cost", "Rename"),
        ({"cost": {"Q": [[1, 0], [0, 1]]}}, "cost.Q", "1 x 1"),
        ({"cost": {"stage": "x^2", "terminal": "u"}}, "cost.terminal", "no input at step N"),
        ({"cost": {"stage": "log(x)"}}, "cost.stage", "not finite"),
        ({"define": {"k": "1 / x"}, "next": {"x": "k + u"}}, "define.k", "x = 0"),
        (
            {"parametrizations": {"../up": ["x"]}},
            "parametrizations.../up",
            "cannot be used in a path",
        ),
        ({"parametrizations": {"a": ["u"]}}, "parametrizations.a", "depends on an input"),
        ({"parametrizations": {"a": ["x"], "A": ["x"]}}, "parametrizations.A", "collide"),
        ({"constraints": [{"expression": "x"}]}, "constraints[0].expression", "comparison"),
        ({"solver": {"name": "fatrp"}}, "solver.name", "Did you mean 'fatrop'"),
        ({"horizon": 10**6}, "horizon", "limit"),
        ({"horizon": True}, "horizon", "expected a number"),
        ({"sampling": {"trajectories": 10**6}}, "sampling", "limit"),
        ({"data": "absent.csv"}, "data", "no file"),
        ({"python": "absent.py:f"}, "python", "existing"),
        ({"next": None, "linear": {"A": [[1]], "B": [[1, 2]]}}, "linear.B", "1 x 1"),
        (
            {
                "next": None,
                "linear": {"A": [[1.1]], "B": [[1]]},
                "cost": {"Q": [[1]], "terminal": "lyapunov"},
            },
            "cost.terminal",
            "riccati",
        ),
    ],
)
def test_mistakes_name_the_file_the_key_and_the_fix(tmp_path, capsys, change, key, fix):
    path = write(tmp_path / "mine.yaml", {"systems": {"plant": SCALAR | change}})
    assert main(["check", str(path)]) == 1
    message = capsys.readouterr().err
    assert f"{path}:" in message
    assert f"systems.plant.{key}" in message
    assert fix in message


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nrun: {}\nseed: 2", "mine.yaml:3: seed: repeated key, first on line 1"),
        ("run:\n  controllers: [tund]", "mine.yaml:2: run.controllers: .* Did you mean 'tuned'"),
        ("regressors: {a: {kind: gpp}}", "regressors.a.kind: .* Did you mean 'gp'"),
        ("regressors: {a: {kind: estimator, estimator: os.system}}", "not a scikit-learn"),
        ("systems: {'<b>': {}}", "cannot be used in a path"),
        ("systems: [a]", "systems: expected `key: value` pairs"),
        ("run: [", "not valid YAML"),
        ("- 1", "top level"),
        ("a: &a [*a]", "too large or too deeply nested"),
        ("a: " + "[" * 5000, "not valid YAML"),
    ],
    ids=range(10),
)
def test_mistakes_in_the_document(tmp_path, text, message):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(UserError, match=message):
        validate(from_files([tmp_path / "mine.yaml"]))


def test_an_overlay_keeps_the_order_of_states():
    system = system_of({"states": {"T_r": {"sample": [0, 0.4]}}}, "cstr")
    assert system.point == ["C_A", "T_r", "r"]
    assert system.ranges["T_r"] == (0, 0.4)


def test_an_overlay_replaces_alternatives_and_removes_nulls():
    config = configured(
        {
            "regressors": {"ann": {"kind": "polynomial"}},
            "controllers": {"tuned": {"embedding": None}},
            "systems": {
                "cstr": {"parametrizations": {"beta": None}},
                "singular": {"sampling": {"trajectories": 7}},
            },
        }
    )
    assert config.regressors["ann"].degree == 3
    assert config.controllers["tuned"].embedding is None
    assert list(config.views("cstr")) == ["alpha", "gamma"]
    assert config.systems["singular"].sampling.starts(2)["main"] == 7


def test_values_from_the_command_line_arrive_as_strings():
    given = {"systems": {"cstr": {"horizon": "7", "previous_input": "true", "bifurcation": "null"}}}
    system = validate(from_snakemake(ROOT, {}, [], given)).systems["cstr"]
    assert (system.horizon, system.previous_input, system.bifurcation) == (7, True, None)


def test_paths_count_from_the_file(tmp_path):
    (tmp_path / "log.csv").touch()
    layer = {"results": "out", "systems": {"cart": CART | {"data": "log.csv"}}}
    config = validate(from_files([write(tmp_path / "mine.yaml", layer)]))
    assert (config.results, config.systems["cart"].data) == (
        f"{tmp_path}/out",
        f"{tmp_path}/log.csv",
    )


def test_a_data_file_is_never_overwritten(tmp_path):
    (tmp_path / "cart").mkdir()
    (tmp_path / "cart/policies.csv").touch()
    layer = {"results": ".", "systems": {"cart": CART | {"data": "cart/policies.csv"}}}
    with pytest.raises(UserError, match="overwrite"):
        validate(from_files([write(tmp_path / "mine.yaml", layer)]))
