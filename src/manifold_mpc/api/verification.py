"""The arguments of `manifold_mpc.verify`, turned into the config's documents."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from manifold_mpc.api.layers import Layer, listed, read_layers
from manifold_mpc.api.objects import plain
from manifold_mpc.commissioning.arguments import ControllerLike, PathLike, page_path
from manifold_mpc.commissioning.verification.outcome import Verification, verify
from manifold_mpc.config.reading.document import Document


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
    layers = [] if config is None else listed(config)
    page = page_path(report, controller, *layers)
    with tempfile.TemporaryDirectory() as folder:
        documents = read_layers(layers, Path(folder))
        if seed is not None:
            documents.append(Document("seed", plain({"seed": seed}, Path(folder))))
        return verify(controller, documents, page)
