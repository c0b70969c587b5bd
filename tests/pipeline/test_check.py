"""`manifold-mpc check`, and trajectories that meet a failed solve."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import DATA, SCALAR, system_of, write

from manifold_mpc.cli import main
from manifold_mpc.config.problem import Problem
from manifold_mpc.errors import UserError
from manifold_mpc.model.integrators.schemes import Scheme
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.policies.failures import trajectory_warnings
from manifold_mpc.policies.sampling import trajectory
from manifold_mpc.policies.table import census

# x+ = sqrt(x) + u. The cost pushes x below zero, which the inputs can do from x < 1/4.
ROOT_PLANT = {
    "states": {"x": {"sample": [0.01, 1]}},
    "inputs": {"u": {"bounds": [-0.5, 0.5]}},
    "next": {"x": "sqrt(x) + u"},
    "horizon": 2,
    "cost": {"stage": "(x + 1)^2", "terminal": "(x + 1)^2"},
    "solver": {"max_iterations": 40},
}


@pytest.fixture
def check(tmp_path, capsys):
    def printed(system, status=0):
        path = write(tmp_path / "config.yaml", {"systems": {"plant": system}})
        assert main(["check", str(path)]) == status
        return "".join(capsys.readouterr())

    return printed


def test_check_says_what_it_understood_of_logs(tmp_path, check):
    shutil.copy(DATA / "logs/time_named_t.csv", tmp_path / "a.csv")
    (tmp_path / "b.csv").write_text("Temp [C];target;heat\n-3,5;50;2400\n")
    oven = {"states": ["T"], "references": ["target"], "inputs": {"heat": {"bounds": [0, 2000]}}}
    output = check(oven | {"data": ["a.csv", "b.csv"], "columns": {"T": "Temp"}})
    for part in (
        "plant: 81 rows, 81 solved",
        "11 trajectories",
        "a.csv: 80 rows; columns T from 'Temp', target, heat_0, trajectory, time from 't'",
        "T: -3.5 to 60.59 C",
        "heat reaches 2400, outside [0, 2000]",
    ):
        assert part in output


def test_check_finds_the_feasible_share(check, monkeypatch):
    """With |u| <= 0.1, x + u <= 0.1 can be met from x <= 0.2: 60% of [-1, 1]."""
    limited = {
        "states": {"x": {"sample": [-1, 1], "bounds": [None, 0.1]}},
        "inputs": {"u": {"bounds": [-0.1, 0.1]}},
    }
    output = check(SCALAR | limited)
    solved, tried, infeasible = map(
        int, re.search(r"(\d+) of (\d+) .* (\d+) were infeasible, .* at 0", output).groups()
    )
    assert solved + infeasible == tried
    assert solved / tried == pytest.approx(0.6, abs=3 * np.sqrt(0.24 / tried))
    assert "plant: solved" in output
    assert "warning" not in output
    monkeypatch.setattr("manifold_mpc.pipeline.trial._MOST_INITIAL_STATES", 5)
    limited["states"]["x"]["sample"] = [2, 3]
    assert "it is infeasible" in check(SCALAR | limited, status=1)


def test_the_estimate_grows_with_the_run_and_warnings_are_printed(check):
    large = {"sampling": {"trajectories": 100_000}, "references": {"r": {"sample": [0, 1]}}}
    output = check(SCALAR | large)  # three million solves, at more than 0.1 ms each
    assert re.search(r"roughly [\d,]+ (min|h) of one core, [\d,]+ (min|h) of it", output)
    assert "warning: references.r: it is unused" in output


def test_check_reports_failures_and_dynamics_that_are_not_finite(check):
    output = check(ROOT_PLANT)
    assert float(re.search(r"Solves failed, first at x = ([\d.]+)", output)[1]) < 0.25
    assert re.search(r"not finite within one horizon .* after x = -0[\d.]+, u = -0.5", output)


def test_a_trajectory_is_carried_past_failed_solves():
    tanks = yaml.safe_load((DATA / "configs/dry_tank.yaml").read_text())["systems"]["tanks"]
    with MPC(Model(system_of(tanks)), Scheme("rk4", 2)) as mpc:
        path = trajectory(mpc, np.array([1.085, 3.405, 0.783]), 20)
    assert [len(path), path[0][1].solved, path[-1][1].solved] == [20, False, True]
    assert np.isnan(path[0][1].policy).all()
    assert path[-1][0] == pytest.approx([0.783] * 3, abs=0.05)  # at rest both levels are as wanted


def test_the_share_of_trajectories_is_reported():
    ok, bad = "solved", "invalid number detected"
    runs = [[bad] * 9 + [ok], [ok, bad], [ok, "infeasible"], ["infeasible"], *[[ok] * 10] * 4]
    rows = [(i, k, float(i), each) for i, run in enumerate(runs) for k, each in enumerate(run)]
    table = pd.DataFrame(rows, columns=["trajectory", "step", "x", "status"]).assign(split="train")
    failed, trapped = trajectory_warnings(table, Problem(states=["x"], inputs=["u"]))
    assert re.search(
        r"2 of 8 \(25%\) of the traj.*: 1 were cut.*x 0 to 1: 10 inv.*sqrt\(max", failed
    )
    assert "1 of 8 (12.5%) of the trajectories" in trapped
    census(table, max_failures=0.05)  # 2 of 47: a trajectory counts once
    with pytest.raises(UserError, match="10 of 55 solves failed"):
        census(table, max_failures=0.04)
