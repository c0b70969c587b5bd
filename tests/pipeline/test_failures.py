"""Killed runs, full disks and failing jobs, with the real workflow."""

import contextlib
import os
import shutil
import signal
import subprocess
import time

import pandas as pd
import pytest
from helpers import CART, ENV, FEW, ROOT, SCALAR, SMALL, call, snakemake, write

from manifold_mpc.config.reading.overlays import merge

pytestmark = pytest.mark.slow

SAMPLING = {"trajectories": 24, "steps": 5, "unseen": 8, "shard_size": 40}
CONFIG = merge(
    SMALL,
    {
        "run": {"controllers": ["tuned"], "observers": [], "studies": [], "embeddings": []},
        "systems": {"cart": CART | FEW | {"sampling": SAMPLING}},
    },
)
TABLES = "results/tables/closed_loop.csv"
NUMBERS = ["cart/policies.csv", "tables/policy_mse.csv", "tables/closed_loop.csv"]


def numbers(folder):
    return [(folder / "results" / name).read_text() for name in NUMBERS]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    write(folder / "mine.yaml", CONFIG)
    snakemake(folder, TABLES, cores=1)
    return folder


@contextlib.contextmanager
def running_until(folder, log, target=TABLES):
    """Freezes a run as soon as the job with this log has begun, and then kills it."""
    command = [
        "snakemake",
        "-s",
        ROOT / "Snakefile",
        target,
        "--cores",
        "1",
        "--configfile",
        "mine.yaml",
    ]
    process = subprocess.Popen(
        command, cwd=folder, env=ENV, stderr=subprocess.DEVNULL, start_new_session=True
    )
    try:
        while not (folder / "results/logs/cart" / log).exists():
            assert process.poll() is None
            time.sleep(0.005)
        os.killpg(process.pid, signal.SIGSTOP)
        yield
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def test_a_killed_run_resumes_with_the_same_numbers_on_other_cores(tmp_path, undisturbed):
    write(tmp_path / "mine.yaml", CONFIG)
    finished = tmp_path / "results/cart/shards/main-0000.npz"
    with running_until(tmp_path, "solve/main-0001.log"):
        assert "Another run is writing" in snakemake(tmp_path, TABLES, ok=False)
    assert not (tmp_path / "results/cart/policies.csv").exists()
    with running_until(tmp_path, "alpha/fit/joint-tuned.log"):
        stamp = finished.stat().st_mtime_ns
        assert not (tmp_path / "results/cart/alpha/maps/joint-tuned.npz").exists()
    assert "rule solve" not in snakemake(tmp_path, TABLES, cores=2)
    assert finished.stat().st_mtime_ns == stamp
    assert numbers(tmp_path) == numbers(undisturbed)


def test_auto_survives_kills_in_falsification_and_distillation(tmp_path):
    """Two rounds train, as the goal is out of reach. The cap then forces one that shrinks."""
    source = "results/cart/alpha/controllers/auto/controller.c"
    auto = {"steps": 20, "rounds": 2, "shrink": 1, "policies": 30, "embedding": None}
    change = {"run": {"controllers": ["auto"]}, "controllers": {"auto": auto}}
    config = merge(
        CONFIG,
        change
        | {"systems": {"cart": {"goal": {"weights": 100, "cost_ratio": 1, "worst_cost_ratio": 1}}}},
    )
    for name in ("whole", "killed"):
        (tmp_path / name).mkdir()
        write(tmp_path / name / "mine.yaml", config)
    snakemake(tmp_path / "whole", source)
    for log in ("falsify/auto/2/000", "train/auto/3"):
        with running_until(tmp_path / "killed", f"alpha/auto_{log}.log", source):
            assert not (tmp_path / "killed" / source).exists()
    snakemake(tmp_path / "killed", source)
    assert (
        "distilled"
        in (tmp_path / "killed/results/logs/cart/alpha/auto_train/auto/3.log").read_text()
    )
    assert (tmp_path / "killed" / source).read_text() == (tmp_path / "whole" / source).read_text()


def test_more_trajectories_solve_only_the_new_shards(undisturbed):
    write(undisturbed / "more.yaml", {"systems": {"cart": {"sampling": {"trajectories": 32}}}})
    output = snakemake(undisturbed, "-n", files=["mine.yaml", "more.yaml"])
    assert output.count("rule solve:") == 1
    assert "shard=main-0003" in output


def test_a_full_disk_leaves_no_half_written_file(tmp_path, undisturbed):
    """On a real file system, shrunk to hold the shards and only a part of the table."""
    private = ["unshare", "--mount", "--map-root-user"]
    probe = [*private, "mount", "-t", "tmpfs", "none", tmp_path]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("cannot mount a small file system")
    write(tmp_path / "mine.yaml", CONFIG)
    run = 'snakemake -s "$1" results/cart/policies.csv --configfile mine.yaml --cores 2'
    script = f"""
        mkdir -p results/cart && mount -t tmpfs -o size=10m none results/cart || exit
        {run} --until solve || exit
        mount -o remount,size=$(($(du -sk results/cart | cut -f1) + 8))k results/cart || exit
        {run} && exit 1
        ls -A results/cart > left && cp results/logs/cart/merge_shards.log error
        mount -o remount,size=10m results/cart && {run} && cp results/cart/policies.csv .
    """
    call(*private, "bash", "-c", script, "bash", ROOT / "Snakefile", cwd=tmp_path)
    assert "policies.csv: No space left" in (tmp_path / "error").read_text()
    assert (tmp_path / "left").read_text().split() == ["mpc", "shards"]
    assert (tmp_path / "policies.csv").read_text() == numbers(undisturbed)[0]


def test_solves_that_are_cut_off_are_recorded_and_stop_the_run(tmp_path):
    slow = {
        "horizon": 300,
        "solver": {"time_limit": 1e-4, "compile": False},
        "sampling": {"grid": 3},
    }
    write(tmp_path / "mine.yaml", {"systems": {"plant": SCALAR | slow}})
    output = snakemake(tmp_path, "results/plant/policies.csv", ok=False)
    assert (
        "4 cut off after 0.0001 s" in (tmp_path / "results/logs/plant/merge_shards.log").read_text()
    )
    assert "Traceback" not in output


def test_a_changed_config_is_noticed_from_any_working_directory(tmp_path):
    """With the terminal cost w x^2 the move is -w x / (1 + w)."""
    policies = tmp_path / "out/plant/policies.csv"

    def run(directory, weight):
        cost = {"stage": "x^2 + u^2", "terminal": f"{weight} * x^2"}
        plant = SCALAR | {"cost": cost, "sampling": {"grid": 20}}
        config = write(tmp_path / "mine.yaml", {"results": "out", "systems": {"plant": plant}})
        (tmp_path / directory).mkdir(exist_ok=True)
        output = snakemake(tmp_path / directory, policies, files=[config])
        assert pd.read_csv(policies)["u_0"][0] == pytest.approx(weight / (1 + weight))
        return "Nothing to be done" in output

    assert [run("a", 1), run("b", 1), run("b", 3), run("a", 1)] == [False, True, False, False]
