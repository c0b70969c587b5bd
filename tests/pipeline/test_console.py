"""What the commands say and how they exit, when jobs fail, names are odd or the system is wrong."""

import logging
import subprocess
import sys
import time
from types import SimpleNamespace

import pandas as pd
import pytest
from helpers import DATA, ENV, FEW, SCALAR, call, mpc_of, write
from snakemake_interface_logger_plugins.common import LogEvent

import manifold_mpc
from manifold_mpc import cli
from snakemake_logger_plugin_manifold_mpc import LogHandler

FAILS_ONCE = """\
import os, sys
def equations(v):
    if sys.argv[0].endswith("prepare.py") and not os.path.exists("failed"):
        os.mkdir("failed")
        raise OSError("the node was lost")
    return {"ahead": v["x"] + v["u"]}
"""
LINE = {
    "run": {"controllers": ["line"], "embeddings": [], "observers": [], "studies": []},
    "regressors": {"line": {"kind": "polynomial", "degree": 1}},
    "controllers": {"line": {"kind": "direct", "regressor": "line"}},
}


@pytest.mark.slow
def test_the_exit_code_follows_the_results_after_a_retry(tmp_path):
    """A dozen initial states are too few for a pass."""
    (tmp_path / "plant.py").write_text(FAILS_ONCE)
    plant = SCALAR | FEW | {"python": "plant.py:equations", "next": {"x": "ahead"}}
    write(tmp_path / "config.yaml", LINE | {"systems": {"plant": plant}})
    command = ["manifold-mpc", "run", "--require-pass", "--retries", "1", "--cores", "2"]
    done = subprocess.run(command, cwd=tmp_path, env=ENV, capture_output=True, text=True)
    assert "prepare failed." in done.stderr  # the retry may replace the log before it is shown
    assert (done.returncode, done.stderr.splitlines()[-1]) == (3, "error: no pass for plant.")


@pytest.mark.slow
def test_paths_stay_text(tmp_path):
    folder, results = tmp_path / "a: b #{c}", '--it\'s "$(out)" [1]'
    folder.mkdir()
    files = ["log{1}.csv", "--a 'b' {system}.csv"]
    for k, name in enumerate(files):
        rows = pd.DataFrame({"x": range(30 * k, 30 * k + 30)})
        rows.assign(u=-rows["x"] / 2).to_csv(folder / name, index=False)
    plant = {"data": files, "states": ["x"], "inputs": {"u": {"bounds": [-50, 50]}}}
    write(folder / "config.yaml", LINE | {"results": results, "systems": {"plant": plant}})
    call("manifold-mpc", "run", "--until", "import_policies", cwd=folder)
    assert sorted(pd.read_csv(folder / results / "plant/policies.csv")["x"]) == list(range(60))


def test_a_clusters_own_error_is_shown(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    handler = LogHandler(SimpleNamespace(dryrun=False), None)
    (tmp_path / "7.log").write_text("slurmstepd: error: CANCELLED DUE TO TIME LIMIT\na\nb\nc\n")
    error = {"event": LogEvent.JOB_ERROR, "jobid": 1, "rule_name": "solve", "log": ["absent.log"]}
    for fields in (
        error | {"rule_msg": "sbatch: error: invalid partition specified: shrot"},
        error | {"rule_msg": "SLURM status is: 'OUT_OF_MEMORY'"},
        {"event": LogEvent.GROUP_ERROR, "aux_logs": [str(tmp_path / "7.log")]},
    ):
        handler.emit(logging.makeLogRecord(fields | {"levelno": logging.ERROR}))
    shown = capsys.readouterr().err
    assert all(cause in shown for cause in ("partition specified: shrot", "MEMORY", "TIME LIMIT"))
    assert "killed" not in shown


def test_a_note_is_shown_once_and_while_its_job_still_runs(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("manifold_mpc.pipeline.console.notes._INTERVAL", 0.01)
    handler, log = LogHandler(SimpleNamespace(dryrun=False), None), tmp_path / "2.log"
    job = {
        "jobid": 1,
        "rule_name": "auto_train",
        "log": [str(log)],
        "wildcards": {"system": "tank"},
    }
    log.write_text("note: of an earlier run\n")
    handler.emit(logging.makeLogRecord(job | {"event": LogEvent.JOB_INFO}))
    time.sleep(0.05)
    log.write_text("10 of 20 steps\nnote: the goal [holds]\nnote: half a li")
    shown, deadline = "", time.monotonic() + 20
    while not shown and time.monotonic() < deadline:
        time.sleep(0.01)
        shown = capsys.readouterr().err
    assert shown == "tank: the goal [holds]\n"
    handler.emit(logging.makeLogRecord({"event": LogEvent.JOB_FINISHED, "job_id": 1}))
    handler.close()
    assert "goal" not in capsys.readouterr().err


def test_on_windows_what_cannot_work_says_so(monkeypatch, capsys):
    monkeypatch.setattr(sys, "platform", "win32")
    for command in ("run", "check"):
        assert cli.main([command, "absent.yaml"]) == 1
        assert "WSL" in capsys.readouterr().err
    with pytest.raises(ValueError, match="WSL"):
        manifold_mpc.run("absent.yaml")
    with pytest.raises(ValueError, match="WSL"):
        mpc_of(SCALAR)


@pytest.mark.slow
def test_exporting_needs_nothing_that_windows_lacks(tmp_path):
    script = """
import os, sys
sys.modules.update(fcntl=None, resource=None)
del os.fork
from manifold_mpc.cli import main
sys.exit(main(["export", sys.argv[1], "--name", "law"]))
"""
    call(sys.executable, "-c", script, DATA / "release_1/tuned.npz", cwd=tmp_path)
    assert "law_control" in (tmp_path / "law.h").read_text()
