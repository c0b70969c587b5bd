"""Finding the config's layers: the defaults, the user's files, and what Snakemake was given."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from manifold_mpc.config.reading import document
from manifold_mpc.config.reading.document import Document

# `manifold-mpc run` names the user's file under this key, because Snakemake's --configfile would
# read it first, and fail on any encoding but UTF-8.
FILE_KEY = "config_file"


def workflow_folder() -> Path:
    """Returns the folder of the Snakefile and the defaults, in the wheel or in the checkout."""
    package = Path(__file__).resolve().parents[2]
    return package / "bundled" if (package / "bundled").is_dir() else package.parents[1]


def from_files(files: Sequence[Path], folder: Path | None = None) -> list[Document]:
    """Reads the default config, followed by the user's `files`."""
    defaults = (folder or workflow_folder()) / "config.yaml"
    if defaults.is_relative_to(Path.cwd()):
        defaults = defaults.relative_to(Path.cwd())
    own = [path for path in files if path.resolve() != defaults.resolve()]
    return [document.read(path) for path in (defaults, *own)]


def from_snakemake(
    folder: Path,
    config: Mapping[str, Any],
    files: Sequence[Path],
    overrides: Mapping[str, Any] | None,
) -> list[Document]:
    """Returns the layers of the config that Snakemake was given.

    `overrides` is what --config gave, or None in a `module`, whose `config` is all there is. Files
    are read again, since Snakemake's reading of them loses repeated keys and line numbers.
    """
    label, files = ("--config", files) if overrides is not None else ("the module's config", [])
    extra = dict(config if overrides is None else overrides)
    named = [Path(str(extra.pop(FILE_KEY)))] if FILE_KEY in extra else []
    return from_files([*named, *files], folder) + (
        [Document(label, _typed(extra))] if extra else []
    )


def _typed(value: Any) -> Any:
    """Nested --config values arrive as strings."""
    if isinstance(value, Mapping):
        return {key: _typed(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_typed(item) for item in value]
    return document.scalar(value) if isinstance(value, str) else value
