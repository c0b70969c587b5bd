"""Configs that are given as files or dictionaries, each to be laid over those before it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from manifold_mpc.api.objects import plain
from manifold_mpc.config.reading.document import Document, read

Layer = str | os.PathLike[str] | Mapping[str, Any]


def listed(config: Layer | Sequence[Layer]) -> list[Layer]:
    """Returns one config, or several, as a list.

    Parameters
    ----------
    config : path, dict or list of those
        The argument as the user gave it.
    """
    return [config] if isinstance(config, str | os.PathLike | Mapping) else list(config)


def read_layers(layers: Sequence[Layer], folder: Path) -> list[Document]:
    """Returns a document for each config.

    Parameters
    ----------
    layers : list of paths and dicts
        The configs.
    folder : Path
        Takes the files of any models that the dictionaries hold as objects.
    """
    return [
        Document("config", plain(layer, folder))
        if isinstance(layer, Mapping)
        else read(Path(layer))
        for layer in layers
    ]
