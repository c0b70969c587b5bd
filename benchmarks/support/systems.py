"""The example systems and their MPCs, for benchmarks that call the library directly."""

from pathlib import Path

from manifold_mpc.config.reading.document import Document
from manifold_mpc.config.reading.loading import from_files
from manifold_mpc.config.system import System
from manifold_mpc.mpc.preparation import open_mpc, prepare
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.pipeline.validation import validate

from support import ROOT


def _system(name: str, files: list[Path], changes: dict[str, object]) -> System:
    overlay = Document("benchmark", {"systems": {name: changes}})
    return validate([*from_files(files), overlay]).systems[name]


def reactor(**changes: object) -> System:
    """Returns the reactor of the default config, with some of its keys changed."""
    return _system("cstr", [], changes)


def example(config: str, **changes: object) -> System:
    """Returns the system that a config of the project is named after, with some keys changed."""
    return _system(Path(config).stem, [ROOT / config], changes)


def prepared_mpc(system: System, folder: Path) -> MPC:
    """Returns the system's MPC as the workflow sets it up, with its compiled files in `folder`."""
    folder.mkdir(exist_ok=True)
    files = folder / "scheme.json", folder / "derivatives.so"
    prepare(system, *files)
    return open_mpc(system, *files)
