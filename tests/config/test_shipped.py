"""A user's system that has the name of a shipped one."""

import pytest
from helpers import DATA, ROOT, configured, write

from manifold_mpc.config.reading import document
from manifold_mpc.config.reading.loading import from_files
from manifold_mpc.config.system import System
from manifold_mpc.errors import UserError
from manifold_mpc.pipeline.validation import validate

OWN = document.read(DATA / "configs/own_cstr.yaml").data["systems"]["cstr"]
SHIPPED = document.read(ROOT / "config.yaml").data["systems"]
CORE = {key: SHIPPED["cstr"][key] for key in ("states", "inputs", "ode", "dt", "horizon", "cost")}
SAME_NAMES = CORE | {
    "inputs": {"T_c": {"bounds": [0, 1]}},
    "ode": {"C_A": "-C_A * T_r", "T_r": "T_c - T_r"},
    "cost": {"stage": "C_A^2 + T_c^2"},
}


@pytest.mark.parametrize(
    ("name", "entry"),
    [
        ("cstr", OWN),
        ("cstr", SAME_NAMES),
        ("cstr", {"states": ["C_A", "T_r"], "inputs": ["T_c"], "data": str(DATA / "cstr.csv")}),
        ("bemporad", SHIPPED["bemporad"] | {"cost": {"stage": "x1^2 + u^2"}}),
        ("bemporad_quadratic", SHIPPED["singular"]),
    ],
)
def test_a_complete_system_is_read_as_written(name, entry):
    config = configured({"systems": {name: entry}})
    assert config.systems[name].problem() == System(**entry).problem()
    assert config.systems[name].views == System(**entry).views
    assert (config.run.systems, config.is_shipped(name)) == ([name], False)
    assert config.is_shipped("singular")


@pytest.mark.parametrize(
    "entry",
    [
        {"horizon": 5},
        SHIPPED["cstr"],
        CORE,
        CORE | {key: SHIPPED["cstr"][key] for key in ("references", "define")},
        CORE | {"ode": CORE["ode"] | {"C_A": "0.9 - C_A - rate"}},
        SAME_NAMES | {"parametrizations": {"beta": None}},
        {
            "states": {"z": {"sample": [0, 1]}},
            "inputs": {"w": {"bounds": [0, 1]}},
            "ode": {"z": "w - z"},
            "scenarios": None,
        },
        {
            "states": {"jacket": {"sample": [0, 1]}},
            "inputs": {"valve": {"bounds": [0, 1]}},
            "ode": {"jacket": "valve * (T_r - jacket)"},
            "scenarios": None,
        },
    ],
)
def test_an_override_or_a_restatement_merges(entry):
    config = configured({"systems": {"cstr": entry}})
    assert "gamma" in config.views("cstr")
    assert config.is_shipped("cstr")


def test_a_run_may_name_a_shipped_parametrization():
    layer = {"run": {"parametrizations": ["beta"]}, "systems": {"cstr": SAME_NAMES}}
    assert list(configured(layer).views("cstr")) == ["beta"]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (OWN | {"ode": {"conc": "flow - k * conc"}}, "unknown name 'k'"),
        ({key: value for key, value in OWN.items() if key != "dt"}, "dt: missing"),
    ],
)
def test_the_shipped_system_fills_no_gap_in_another_plant(tmp_path, entry, message):
    path = write(tmp_path / "mine.yaml", {"systems": {"cstr": entry}})
    with pytest.raises(UserError, match=f"^{path}:[0-9]+: .*{message}"):
        validate(from_files([path]))


def test_a_later_file_overrides_the_users_system(tmp_path):
    later = write(tmp_path / "later.yaml", {"systems": {"cstr": {"horizon": 4}}})
    config = validate(from_files([DATA / "configs/own_cstr.yaml", later]))
    assert (config.systems["cstr"].point, config.systems["cstr"].horizon) == (["conc"], 4)
    assert not config.is_shipped("cstr")
