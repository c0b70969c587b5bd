"""What the benchmarks share: the default reactor, and one thread."""

import os
import platform
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"  # before NumPy and torch are loaded

from manifold_mpc.config.document import Document
from manifold_mpc.config.loading import from_files
from manifold_mpc.config.system import System
from manifold_mpc.mpc.preparation import open_mpc, prepare
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.pipeline.validation import validate

ROOT = Path(__file__).resolve().parents[1]
AUTO = Path("results/cstr/alpha/controllers/auto/controller.npz")


def reactor(**solver: object) -> System:
    layer = Document("benchmark", {"systems": {"cstr": {"solver": solver}}})
    return validate([*from_files([]), layer]).systems["cstr"]


def reactor_mpc(folder: Path, **solver: object) -> MPC:
    folder.mkdir(exist_ok=True)
    files = folder / "scheme.json", folder / "derivatives.so"
    prepare(reactor(**solver), *files)
    return open_mpc(reactor(**solver), *files)


def one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print(f"{platform.platform()}, Python {platform.python_version()}, one core\n")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
