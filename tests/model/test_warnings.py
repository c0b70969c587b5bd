import pytest
from helpers import DATA, ROOT, SCALAR, system_of

from manifold_mpc.config.reading.loading import from_files
from manifold_mpc.config.reading.overlays import combine
from manifold_mpc.model.checks.warnings import config_warnings

RANGE = {"sample": [-1, 1]}
TWO_INPUTS = {"inputs": {"u": {"bounds": [-1, 1]}, "w": {"bounds": [0, 1]}}}


def keys(system):
    return [text.split(":")[0] for text in config_warnings(system)]


def test_unused_names():
    room = combine(from_files([DATA / "configs/unused_names.yaml"])).systems["room"]
    assert keys(room) == ["references.wanted", "parameters.outside", "inputs.fan"]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"references": {"r": RANGE}, "define": {"error": "x - r"}}, ["references.r"]),
        ({"references": {"r": RANGE}, "cost": {"stage": "u^2", "terminal": "(x - r)^2"}}, []),
        ({"parameters": {"d": RANGE}, "constraints": [{"expression": "x <= d"}]}, []),
        (TWO_INPUTS | {"define": {"k": 0}, "next": {"x": "x + u + k * w"}}, ["inputs.w"]),
        (TWO_INPUTS | {"constraints": [{"expression": "w <= 0.5"}]}, ["inputs.w"]),
        (TWO_INPUTS | {"constraints": [{"expression": "x <= w"}]}, []),
        ({"sampling": {"grid": 5, "trajectories": 200}}, ["sampling.trajectories"]),
        ({"dt": 0.1, "define": {"dt": 0.2}}, ["define.dt"]),
        ({"dt": 0.1, "define": {"dt": 0.1}}, []),
    ],
)
def test_likely_mistakes_give_warnings(change, expected):
    assert keys(system_of(SCALAR | change)) == expected


@pytest.mark.parametrize(
    ("a", "warns"),
    [
        ([[0, 1], [0, -0.5]], True),
        ([[0, 1], [0, 0]], True),
        ([[0, 1], [1, 0]], True),
        ([[0, 1], [0, 1]], True),
        ([[-0.01, 0], [0.01, -0.02]], True),
        ([[1, 0.1], [0, 1]], False),
        ([[1.05, 0.1], [1, 1.05]], False),
        ([[0.9, 0.1], [0, 0]], False),
    ],
)
def test_dt_beside_linear(a, warns):
    def found(**more):
        linear = {"A": a, "B": [[0], [1]], **more}
        change = {"states": {"x": RANGE, "v": RANGE}, "next": None, "linear": linear, "dt": 0.1}
        return " ".join(config_warnings(system_of(SCALAR | change)))

    assert ("continuous: true" in found() and "continuous: false" in found()) == warns
    assert found(continuous=False) == found(continuous=True) == ""


def test_our_configs_give_no_warning():
    for path in [ROOT / "src/manifold_mpc/starter.yaml", *ROOT.glob("examples/*.yaml")]:
        config = combine(from_files([path]))
        assert not [
            text for name in config.run.systems for text in config_warnings(config.systems[name])
        ]
    assert not config_warnings(system_of({"sampling": {"grid": 5}}, "cstr"))
    assert not [
        text for each in combine(from_files([])).systems.values() for text in config_warnings(each)
    ]


@pytest.mark.parametrize(("more", "warns"), [({}, True), ({"sample": [0, 1]}, False)])
def test_previous_inputs_drawn_from_a_huge_bound(more, warns):
    settings = SCALAR | {"inputs": {"u": {"bounds": [0, 1e6]} | more}, "previous_input": True}
    assert (
        any("drawn from its bounds" in line for line in config_warnings(system_of(settings)))
        == warns
    )
