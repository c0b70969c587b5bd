"""What the benchmarks share: the plants, timed runs, and one thread."""

import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"  # before NumPy is loaded

from manifold_mpc.config.reading.document import Document
from manifold_mpc.config.reading.loading import from_files
from manifold_mpc.config.system import System
from manifold_mpc.mpc.preparation import open_mpc, prepare
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.pipeline.validation import validate

ROOT = Path(__file__).resolve().parents[1]
AUTO = Path("results/cstr/alpha/controllers/auto/controller.npz")


def reactor(**solver: object) -> System:
    layer = Document("benchmark", {"systems": {"cstr": {"solver": solver}}})
    return validate([*from_files([]), layer]).systems["cstr"]


def example(path: str, **changes: object) -> System:
    name, documents = Path(path).stem, from_files([ROOT / "examples" / path])
    return validate([*documents, Document("benchmark", {"systems": {name: changes}})]).systems[name]


def prepared(folder: Path, system: System) -> MPC:
    folder.mkdir(exist_ok=True)
    files = folder / "scheme.json", folder / "derivatives.so"
    prepare(system, *files)
    return open_mpc(system, *files)


def reactor_mpc(folder: Path, **solver: object) -> MPC:
    return prepared(folder, reactor(**solver))


def checkout(revision: str, folder: Path) -> Path:
    """Unpacks a commit of this project into a new folder, and compiles its bytecode."""
    folder.mkdir()
    archive = subprocess.run(
        ["git", "archive", revision], cwd=ROOT, capture_output=True, check=True
    )
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder / "src"], check=True)
    return folder


def workflow(folder: Path, *arguments: object, root: Path = ROOT) -> float:
    """The seconds that Snakemake takes on two cores."""
    command = [sys.executable, "-m", "snakemake", "-s", root / "Snakefile", "-c2", *arguments, "-q"]
    environment, began = os.environ | {"PYTHONPATH": str(root / "src")}, time.perf_counter()
    subprocess.run(map(str, command), cwd=folder, env=environment, check=True, stdout=sys.stderr)
    return time.perf_counter() - began


def jobs(results: Path) -> list[tuple[str, float, float]]:
    """Each one's name, seconds and peak MiB."""
    pattern, logs = r"done in (\S+) s, peak memory (\d+)", results / "logs"
    return [
        (str(log.relative_to(logs).with_suffix("")), float(found[1]), float(found[2]))
        for log in logs.rglob("*.log")
        if (found := re.search(pattern, log.read_text()))
    ]


def one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print(f"{platform.platform()}, Python {platform.python_version()}, one core\n")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: object) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
