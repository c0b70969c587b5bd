"""`manifold_mpc.run`, its result, and what the console says."""

import os
import pty
import re
import subprocess
from contextlib import chdir, suppress

import casadi as ca
import numpy as np
import pytest
from helpers import ENV, SCALAR, call, write

import manifold_mpc
from manifold_mpc import online
from manifold_mpc.api.objects import plain
from manifold_mpc.config.reading.loading import from_files
from manifold_mpc.pipeline.validation import validate

X, U = ca.MX.sym("x"), ca.MX.sym("u")


# The MPC is u = (r - x) / 2. A line fits it, and a constant does not.
def config(controller="line", **change):
    system = SCALAR | {
        "references": {"r": {"sample": (-1, 1)}},
        "cost": {"stage": "(x - r)^2 + u^2", "terminal": "(x - r)^2"},
        "sampling": {"trajectories": np.int64(30), "steps": 2, "unseen": 4},
        "closed_loop": {"starts": 2, "steps": 20},
        "stress": {"sample": 30},
    }
    return {
        "run": {"controllers": [controller], "embeddings": [], "observers": [], "studies": []},
        "regressors": {
            "line": {"kind": "polynomial", "degree": 1},
            "flat": {"kind": "estimator", "estimator": "sklearn.dummy.DummyRegressor"},
        },
        "controllers": {name: {"kind": "direct", "regressor": name} for name in ("line", "flat")},
        "systems": {"plant": system | change},
    }


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("a, b's = <c>")


@pytest.fixture(scope="module")
def result(folder):
    with chdir(folder):
        return manifold_mpc.run(config(next=ca.Function("f", [X, U], [X + U])), "my & out", 2)


@pytest.mark.slow
def test_a_dict_with_a_live_model_runs_to_a_verdict(folder, result):
    assert result.table("verdicts")["verdict"].tolist() == ["pass"]
    assert result.controller("plant")([1, 0.2]) == pytest.approx([-0.4], abs=1e-5)
    assert result.report == folder / "my & out/report.html"
    assert 'alt="costliest-alpha-line"' in result.report.read_text().partition("<details>")[0]
    assert "plant: pass, line (alpha)" in result._repr_html_()
    assert "<c>" not in result._repr_html_()
    for ask, message in [(result.table, "unknown table"), (result.controller, "unknown system")]:
        with pytest.raises(ValueError, match=message):
            ask("verdict")


@pytest.mark.slow
def test_a_saved_controller_is_simulated_beside_the_mpc(folder, result):
    with chdir(folder):
        found = online.simulate(result.controller("plant"), {"x": 1, "r": [0, 0, 1]}, steps=5)
        with pytest.raises(ValueError, match="Add a value for r"):
            online.simulate(result.controller("plant"), {"x": 1})
    for law in ("controller", "mpc"):
        rows = found.table[found.table["law"] == law]
        assert rows["x"].tolist() == pytest.approx([1, 0.5, 0.25, 0.625, 0.8125], abs=1e-5)
        assert rows["cost"].iloc[0] == pytest.approx(1.25, abs=1e-5)
    assert [axes.get_title() for axes in found.plot().axes] == ["x", "r", "u"]


@pytest.mark.slow
def test_the_same_model_runs_nothing_and_still_gets_its_answer(folder, result, capsys):
    written = result.report.stat().st_mtime_ns
    with chdir(folder):
        manifold_mpc.run(config(next=ca.Function("f", [X, U], [X + U])), "my & out", 2)
        assert "plant: pass" in capsys.readouterr().err
    assert result.report.stat().st_mtime_ns == written
    with chdir(folder):
        other = config(next=ca.Function("f", [X, U], [X - U]))
        changed = plain(other, folder / "my & out/given")["systems"]["plant"]
    assert changed["next"] != str(folder / result.controller("plant").settings["problem"]["next"])
    again = call(
        "manifold-mpc", "run", "-c1", "--require-pass", "my & out/given/config.yaml", cwd=folder
    )
    assert "up to date" in again


@pytest.mark.slow
def test_on_a_terminal_there_are_bars_and_a_fail_can_be_an_exit_code(tmp_path):
    write(
        tmp_path / "config.yaml",
        plain(config("flat", stress={"starts": 50, "sample": 5}), tmp_path),
    )
    ours, theirs = pty.openpty()
    command, shown = ["manifold-mpc", "run", "--cores", "2", "--require-pass"], b""
    env = ENV | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(command, cwd=tmp_path, env=env, stderr=theirs) as process:
        os.close(theirs)
        with suppress(OSError):
            while part := os.read(ours, 4096):
                shown += part
    text = re.sub(r"\x1b\[[0-9;?]*\w", "", shown.decode())
    assert process.returncode == 3
    assert re.search(r"policies +━+ +5/5", text)
    assert " left" in text
    assert "localrule" not in text
    assert "localrule" in next(tmp_path.glob(".snakemake/log/*")).read_text()
    assert re.search(
        r"plant: fail, flat \(alpha\).*report.html\s+error: no pass for plant", text, re.S
    )
    again = call("manifold-mpc", "run", "--snakemake-output", cwd=tmp_path)
    assert re.search(r"Nothing to be done.*plant: fail", again, re.S)
    assert "plant: fail" not in call("manifold-mpc", "run", "-n", cwd=tmp_path)


@pytest.mark.slow
def test_a_failed_job_shows_its_cause_and_its_log_in_plain_lines(tmp_path, capsys):
    write(tmp_path / "a.yaml", plain(config(constraints=["x >= 100"]), tmp_path))
    with chdir(tmp_path), pytest.raises(RuntimeError, match=r"infeasible(.|\n)*log: out/logs/"):
        manifold_mpc.run("a.yaml", "out", 2)
    printed = capsys.readouterr().err
    assert re.search(r"policies 0/5, fits 0/1, verdicts 0/5, report 0/\d: starting", printed)
    assert not re.search(r"\x1b|Traceback|jobid|plant: pass", printed)


@pytest.mark.parametrize("name", ["a{b}", "<out>"])
def test_a_results_folder_that_snakemake_would_misread_is_refused(tmp_path, name):
    with pytest.raises(ValueError, match="as a pattern"):
        manifold_mpc.run(config(), tmp_path / name)


def test_the_workflow_finds_a_log_of_initial_states_that_a_dict_names(tmp_path, monkeypatch):
    """The dict is written to the results folder, but its paths count from the working one."""
    np.savetxt(tmp_path / "log.csv", np.linspace(-1, 1, 50), header="x", comments="")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("manifold_mpc.api.running._call", lambda *arguments: None)
    monkeypatch.setattr("manifold_mpc.api.running.Result", lambda *arguments: None)
    manifold_mpc.run(config(starts={"log": "log.csv"}), "out")
    written = validate(from_files([tmp_path / "out/given/config.yaml"]))
    assert written.systems["plant"].starts.log == "log.csv"
