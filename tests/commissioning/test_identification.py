"""`identify` recovers known constants from logs that were simulated without the library."""

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import ROOT
from logged_plants import UNIT, board, config, lag, pendulum, pendulum_config, saved, steps

from manifold_mpc import cli, identify

N, NOISE = 150, 0.02
LAG = {"x": "(K * u - x) / tau"}
TRUE = {"K": 2, "tau": 8}


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.csv"


@pytest.fixture
def log(path, rng):
    u = steps(rng, N)
    return saved(path, u=u, x=rng.normal(lag(u, 2, 8, start=0.5), NOISE))


def first_order(**keys):
    return config(**{"define": {"K": 1, "tau": 3}, "ode": LAG} | keys)


def assert_recovers(result, truth, rel=0.03):
    """Each constant is near the truth, and within four standard errors of it."""
    assert result.converged
    assert result.constants == pytest.approx(truth, rel=rel)
    for name, value in truth.items():
        assert abs(result.constants[name] - value) < np.ptp(result.intervals[name])


@pytest.mark.slow
def test_the_command_writes_a_page_and_a_config_that_check_accepts(log, tmp_path, capsys):
    keys = {
        "define": {"k": [0.5, 1]},
        "linear": {"A": [["-k[0]"]], "B": [["k[1]"]], "continuous": True},
        "cost": {"Q": [[1]], "R": [[1]], "terminal": "riccati"},
        "uncertain": {"k[1]": [0.9, 1.1]},
    }
    both = {"systems": {"other": first_order()["systems"]["s"], **config(**keys)["systems"]}}
    mine, fitted, page = (tmp_path / name for name in ("mine.yaml", "fitted.yaml", "fit.html"))
    mine.write_text(yaml.safe_dump(both))
    log = log.rename(log.with_name("<b>.csv"))
    files = ["--output", str(fitted), "--report", str(page)]
    assert cli.main(["identify", str(mine), str(log), "--fit", "k[0],k[1]", *files]) == 0
    (entry,) = yaml.safe_load(fitted.read_text())["systems"].values()
    for name, value in {"k[0]": 1 / 8, "k[1]": 2 / 8}.items():
        assert entry["define"][name] == pytest.approx(value, rel=0.02)
        assert entry["uncertain"][name][0] < value < entry["uncertain"][name][1]
    assert page.read_text().count("data:image/png") == 3
    assert "&lt;b&gt;.csv" in page.read_text()
    assert cli.main(["check", str(mine), "--configfile", str(fitted)]) == 0
    fitted.write_text("systems: {s: {define: {'k[1]': 5}}}")
    assert cli.main(["check", str(mine), "--configfile", str(fitted)]) == 1
    assert "own value, 5, is not in this range" in capsys.readouterr().err


def test_a_later_config_gives_the_constants_that_are_not_fitted(log):
    earlier_fit = {"systems": {"s": {"define": {"tau": TRUE["tau"]}}}}
    assert_recovers(identify([first_order(), earlier_fit], log, "K"), {"K": TRUE["K"]})


def test_the_interval_of_a_static_gain_is_that_of_linear_regression(path, rng):
    u = rng.uniform(-1, 1, N)
    x = rng.normal(np.append(0, 2 * u[:-1]), NOISE)
    result = identify(config(define={"b": 1}, next={"x": "b * u"}), saved(path, u=u, x=x), "b")
    (slope,), (squares,), *_ = np.linalg.lstsq(u[:-1, None], x[1:])
    half_width = 1.976 * np.sqrt(squares / (N - 2) / np.sum(u[:-1] ** 2))
    assert result.constants["b"] == pytest.approx(slope, abs=0.02 * half_width)
    assert np.ptp(result.intervals["b"]) / 2 == pytest.approx(half_width, rel=0.02)


def test_constants_of_any_size_are_found_from_a_poor_guess(log):
    plant = config(define={"a": 1e-9, "b": 1e4}, ode={"x": "1e-9 * b * u - 1e5 * a * x"})
    result = identify(plant, log, ["a", "b"])
    assert_recovers(result, {"a": 1.25e-6, "b": 2.5e8})
    assert result.initial_states == [{"x": pytest.approx(0.5, abs=2 * NOISE)}]
    score = result.scores["x"]
    assert score.ahead_held_out == pytest.approx(NOISE, rel=0.3)
    assert score.first_guess_held_out > 10 * NOISE
    assert [finding.verdict for finding in result.findings] == ["pass"] * 3


@pytest.mark.slow
def test_an_unstable_plant_is_identified_from_a_closed_loop_with_process_noise(path, rng):
    log = saved(path, dt=0.05, **pendulum(rng, 200, process=0.005))
    result = identify(pendulum_config(g=1, d=0.4, b=20), log, "g,b")
    assert_recovers(result, {"g": 9, "b": 2}, rel=0.05)
    assert result.initial_states == [pytest.approx({"angle": 0.2, "speed": -0.3}, abs=0.05)]
    assert result.process_noise["speed"] == pytest.approx(0.005, rel=0.5)


def test_a_free_decay_without_noise_gives_its_rate_exactly(path):
    log = saved(path, x=np.exp(-0.1 * np.arange(30)))
    result = identify(config(define={"k": 1}, ode={"x": "-k * x"}), log, "k")
    assert_recovers(result, {"k": 0.1}, rel=1e-4)


def test_a_dead_time_is_fitted_from_a_log_with_another_sample_time(path, rng):
    u = steps(rng, N)
    log = saved(path, u=u, x=rng.normal(lag(u, 2, 8, delay=12.4, before=0.7), NOISE))
    inputs = {"u": {"bounds": [-3, 3], "delay": "L / dt"}}
    plant = first_order(define={"K": 1, "tau": 3, "L": 2}, inputs=inputs, dt=4)
    result = identify(plant, log, "K,tau,L")
    assert_recovers(result, TRUE | {"L": 12.4})
    assert set(result.uncertain) == {"K", "tau"}  # a delay cannot be uncertain


def test_a_late_slow_sensor_with_feedthrough_and_a_measured_parameter(path, rng):
    u, d = steps(rng, N), steps(rng, N, hold=7)
    y = rng.normal(lag(u + 0.5 * d, 2, 8) + 0.4 * np.append(0, u[:-1]), NOISE / 4)
    held = np.repeat(np.append([0, 0], y[:-2])[::3], 3)
    plant = config(
        parameters={"d": UNIT},
        define={"c": 3, "D": 1, "y": "x + D * u"},
        tables={"valve": {"x": [-3, 0, 3], "y": [-6, 0, 6]}},
        ode={"x": "(valve(u) + c * d - x) / 8"},
        sensors={"y": {"noise": NOISE, "delay": 2, "every": 3}},
    )
    log = saved(path, u=u, d=d, reading=held)
    assert_recovers(identify(plant, log, "c,D", columns={"y": "reading"}), {"c": 1, "D": 0.4})


@pytest.mark.slow
def test_gaps_and_bad_values_are_passed_over_and_counted(log, tmp_path, rng):
    table = pd.read_csv(log)
    table.loc[[0, 40, 41, 100], "x"] = [9, 5, 5, 1e6]
    table.loc[61:75, "x"] = table.loc[60, "x"]  # frozen
    table.loc[[20, 21], "x"] = table.loc[30, "u"] = np.nan
    table.loc[130, "u"] = 9999
    table.drop(range(108, 112)).to_csv(log, index=False)
    u = steps(rng, N)
    displaced = lag(u, 2, 8, start=-1) + 3 * (np.arange(N) // 15 == 5)
    second = saved(tmp_path / "second.csv", u=u, x=rng.normal(displaced, NOISE))
    result = identify(first_order(), [log, second], "K,tau")
    assert_recovers(result, TRUE)
    assert result.missing == {"x": 2 + 4, "u": 1 + 4}
    assert result.rejected == {"x": 4 + 16 + 15, "u": 1}
    assert [each["x"] for each in result.initial_states] == pytest.approx([0.5, -1], abs=0.05)


def test_the_response_to_short_pulses_is_not_taken_for_bad_readings(path, rng):
    u = 1.0 * (np.arange(N) % 60 == 10)
    log = saved(path, u=u, x=rng.normal(np.append(0, 2 * u[:-1]), NOISE))
    result = identify(config(define={"b": 1}, next={"x": "b * u"}), log, "b")
    assert_recovers(result, {"b": 2})
    assert result.rejected["x"] == 0


def test_it_names_the_constants_that_the_data_leave_open(log):
    pd.read_csv(log).assign(d=0.0).to_csv(log, index=False)
    plant = config(
        parameters={"d": UNIT, "load": UNIT},
        estimate=["load"],
        define={"a": 1, "b": 1, "c": 1, "offset": 0.1, "pole": 0.5},
        next={"x": "pole * x + a * b * u + c * d + offset + load"},
    )
    result = identify(plant, log, "a,b,c,offset,pole")
    assert result.inseparable == [["a", "b"], ["offset", "load"]]
    assert result.undetermined == ["a", "b", "c", "offset"]
    assert list(result.uncertain) == ["pole"]
    assert "cannot tell a and b apart" in str(result)
    pole, found = np.exp(-1 / 8), result.constants
    assert [found["pole"], found["a"] * found["b"]] == pytest.approx([pole, 2 - 2 * pole], rel=0.02)
    assert found["c"] == 1


def test_a_plant_that_changes_fails_on_the_held_out_data(path, rng):
    u = steps(rng, N)
    weakened = np.where(np.arange(N) < 0.75 * N, u, 0.5 * u)
    result = identify(
        first_order(), saved(path, u=u, x=rng.normal(lag(weakened, 2, 8), NOISE)), "K,tau"
    )
    assert result.scores["x"].ahead < 2 * NOISE < result.scores["x"].ahead_held_out / 2
    assert result.findings[1].verdict == "fail"


@pytest.mark.slow
def test_a_step_test_of_the_tclab_simulator_gives_the_constants_in_its_source(path):
    text = (ROOT / "examples/tclab.yaml").read_text().replace("0.15 *", "link *")
    plant = yaml.safe_load(text)
    plant["systems"]["tclab"]["define"]["link"] = 0.15
    log = saved(
        path, dt=10, **board(10, 150, lambda time: (60 * (time >= 100), 50 * (time >= 700)))
    )
    truth = {
        "gain1": 20 * 200 / 5720,
        "gain2": 20 * 100 / 5720,
        "lag": 140,
        "block": 20,
        "link": 0.2,
    }
    assert_recovers(identify(plant, log, list(truth)), truth, rel=0.06)


@pytest.mark.parametrize(
    ("keys", "fit", "message"),
    [
        ({}, "tua", "Did you mean 'tau'"),
        ({}, " , ", "name at least one constant"),
        ({"define": {"K": "1 + x", "tau": 3}}, "K", "K is not a constant"),
        (
            {"define": {"K": 1, "tau": 3, "w": 1}},
            "w",
            "w cannot be fitted, since no state equation",
        ),
        ({"dt": "K"}, "K", "K sets the sample time"),
        ({"tables": {"f": {"x": [0, 1], "y": [0, "K"]}}}, "K", "among the numbers of the table f"),
        (
            {"ode": None, "next": LAG, "dt": 2},
            "K",
            "its sample time is 1, but the model is in disc",
        ),
        ({"states": {"z": UNIT}, "ode": {"z": "K * u"}}, "K", "has no readings"),
    ],
)
def test_a_mistake_is_named(log, keys, fit, message):
    with pytest.raises(ValueError, match=message):
        identify(first_order(**keys), log, fit)


def test_the_system_and_the_files_must_be_unambiguous(log):
    system = first_order()["systems"]["s"]
    with pytest.raises(ValueError, match="a, b all have these constants"):
        identify({"systems": {"a": system, "b": system}}, log, "K")
    with pytest.raises(ValueError, match="would overwrite"):
        identify(first_order(), log, "K", output=log)
    with pytest.raises(ValueError, match="given twice"):
        identify(first_order(), [log, log], "K")
    pd.read_csv(log).head(5).to_csv(log, index=False)
    with pytest.raises(ValueError, match="Log for longer"):
        identify(first_order(), log, "K")
