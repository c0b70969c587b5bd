"""Running the workflow, to build what a benchmark needs or to time it."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import yaml

from support import ROOT
from support.command_line import require_programs
from support.records import QUICK_FOLDER

DEFAULT_CONFIG = "config.yaml"
AUTO = "controllers/auto/controller.npz"
QUICK_DEFAULT_RUN = {
    "parametrizations": ["alpha"],
    "controllers": ["gp_ann", "tuned", "auto"],
    "observers": [],
}


class WorkflowFailed(SystemExit):
    """Snakemake failed. Unless this is caught, the benchmark exits with its message."""


class Job(NamedTuple):
    """What a finished job's log says."""

    name: str
    seconds: float
    peak_mib: float


def run_workflow(folder: Path, *arguments: object, source: Path = ROOT) -> float:
    """Runs the project in `source` on two cores in a folder, and returns the seconds it took."""
    command = [sys.executable, "-m", "snakemake", "-s", source / "Snakefile", "-c2", *arguments]
    environment = os.environ | {"PYTHONPATH": str(source / "src")}
    began = time.perf_counter()
    done = subprocess.run(
        [*map(str, command), "-q"], cwd=folder, env=environment, stdout=sys.stderr
    )
    if done.returncode:
        raise WorkflowFailed(f"The workflow failed in {folder}. Its messages are above.")
    return time.perf_counter() - began


def _read(config: Path) -> dict[str, Any]:
    return next(yaml.safe_load_all(config.read_text(encoding="utf-8")))


def write_config(file: Path, settings: dict[str, Any]) -> Path:
    """Writes settings as a config file, and returns its path."""
    file.write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")
    return file


def quick_settings(config: Path) -> dict[str, Any]:
    """Returns the settings that make a run of this config tiny, when they are laid over it."""
    systems = {}
    for name, system in _read(config)["systems"].items():
        on_a_grid = "grid" in system.get("sampling", {})
        systems[name] = {
            "sampling": {"grid": 8} if on_a_grid else {"trajectories": 20, "steps": 6, "unseen": 4},
            "closed_loop": {"starts": 3, "steps": 10},
            "stress": {"starts": 20, "sample": 3},
        }
    return {
        "systems": systems,
        "regressors": {"ann": {"steps": 50}, "gp": {"tuning_points": 60}},
        "controllers": {
            "auto": {"steps": 20, "rounds": 1, "shrink": 0, "policies": 100},
            "tuned": {"steps": 100},
            "direct_tuned": {"steps": 100},
            "refined": {"steps": 100, "refine": {"rounds": 1, "policies": 40}},
        },
        "studies": {"guarantee": {"starts": 10}},
    }


def build(config: str, *targets: str, quick: bool) -> Path:
    """Brings the results of one of the project's configs up to date, and returns their folder.

    Targets are paths within that folder; without any, everything is built. Snakemake reuses what
    earlier runs have left.
    """
    file = ROOT / config
    results = (file.parent / _read(file)["results"]).resolve()
    files = [] if config == DEFAULT_CONFIG else [file]
    folder = ROOT
    if quick:
        folder = QUICK_FOLDER / file.stem
        folder.mkdir(parents=True, exist_ok=True)
        results = folder / "results"
        settings = quick_settings(file) | {"results": "results"}
        if config == DEFAULT_CONFIG:
            settings["run"] = QUICK_DEFAULT_RUN
        files.append(write_config(folder / "quick.yaml", settings))
    print(f"Bringing {results} up to date.", file=sys.stderr, flush=True)
    paths = [os.path.relpath(results / target, folder) for target in targets]
    run_workflow(folder, *paths, *(["--configfile", *files] if files else []))
    return results


def read_table(results: Path, name: str) -> pd.DataFrame:
    """Reads one of the tables of a finished run."""
    file = results / "tables" / f"{name}.csv"
    if not file.is_file():
        sys.exit(f"{results} holds no finished run: {file} is missing.")
    return pd.read_csv(file)


def finished_jobs(results: Path) -> list[Job]:
    """Returns the time and the peak memory of each job of a run."""
    pattern, logs = r"done in (\S+) s, peak memory (\d+)", results / "logs"
    return [
        Job(str(log.relative_to(logs).with_suffix("")), float(found[1]), float(found[2]))
        for log in logs.rglob("*.log")
        if (found := re.search(pattern, log.read_text()))
    ]


def compile_bytecode(source: Path) -> None:
    """Compiles the library in `source`, so that no timed job has to."""
    subprocess.run([sys.executable, "-m", "compileall", "-q", source / "src"], check=True)


def checkout(revision: str, folder: Path) -> Path:
    """Unpacks a commit of this project into a new folder, and compiles its bytecode."""
    require_programs("git", "tar")
    folder.mkdir()
    with tempfile.NamedTemporaryFile() as archive:
        if subprocess.run(["git", "archive", "-o", archive.name, revision], cwd=ROOT).returncode:
            sys.exit(f"This benchmark needs a git checkout whose history has {revision}.")
        subprocess.run(["tar", "-xf", archive.name], cwd=folder, check=True)
    compile_bytecode(folder)
    return folder
