"""The arguments of `manifold_mpc.verify`, turned into the config's documents."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from manifold_mpc.api.objects import plain
from manifold_mpc.commissioning.arguments import ControllerLike, PathLike, page_path
from manifold_mpc.commissioning.verification.outcome import Verification, verify
from manifold_mpc.config.reading import document
from manifold_mpc.config.reading.document import Document

Layer = PathLike | Mapping[str, Any]


def verify_with(
    controller: ControllerLike,
    config: Layer | Sequence[Layer] | None,
    seed: int | None,
    report: PathLike | None,
) -> Verification:
    """Reads the configs, and then validates the controller.

    Parameters
    ----------
    controller, config, seed, report
        As for `manifold_mpc.verify`.
    """
    layers = [config] if isinstance(config, str | os.PathLike | Mapping) else config or []
    page = page_path(report, controller, *layers)
    with tempfile.TemporaryDirectory() as folder:
        documents = [
            Document("config", plain(layer, Path(folder)))
            if isinstance(layer, Mapping)
            else document.read(Path(layer))
            for layer in layers
        ]
        if seed is not None:
            documents.append(Document("seed", plain({"seed": seed}, Path(folder))))
        return verify(controller, documents, page)
