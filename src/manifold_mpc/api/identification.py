"""The arguments of `manifold_mpc.identify`, turned into the config's documents and paths."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from manifold_mpc.api.layers import Layer, listed, read_layers
from manifold_mpc.commissioning.identification.identify import identify
from manifold_mpc.commissioning.identification.result import Identification
from manifold_mpc.config.reading.loading import from_files
from manifold_mpc.errors import UserError

File = str | os.PathLike[str]


def identify_from(
    config: Layer | Sequence[Layer],
    logs: File | Sequence[File],
    fit: str | Sequence[str],
    system: str | None,
    targets: Mapping[str, File | None],
    log_options: Mapping[str, Any],
) -> Identification:
    """Checks the files' names and reads the config, and then fits the constants.

    Parameters
    ----------
    config, logs, fit, system
        As for `manifold_mpc.identify`.
    targets : dict
        Its `output` and its `report`.
    log_options : dict
        Its `columns`, `sheet` and `decimal_mark`.
    """
    paths = [Path(each) for each in ([logs] if isinstance(logs, str | os.PathLike) else logs)]
    if not paths:
        raise UserError("give at least one log.")
    written = {key: None if file is None else Path(file) for key, file in targets.items()}
    layers = listed(config)
    taken = [*[Path(each) for each in layers if not isinstance(each, Mapping)], *paths]
    for key, path in written.items():
        if path and (path.is_dir() or path.resolve() in [each.resolve() for each in taken]):
            raise UserError(f"the {key} would overwrite {path}. Give it a file name of its own.")
        taken = [*taken, path] if path else taken
    with tempfile.TemporaryDirectory() as folder:
        documents = [*from_files([]), *read_layers(layers, Path(folder))]
        return identify(documents, paths, fit, system=system, log_options=log_options, **written)
