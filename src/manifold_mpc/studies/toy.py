"""The paper's picture of the informed metric."""

import numpy as np

from manifold_mpc.config.embeddings import DiffusionMaps
from manifold_mpc.files import Record
from manifold_mpc.manifold.learning import embed
from manifold_mpc.studies.structure import monotone_error


def toy() -> Record:
    """Embeds q = 10 sin |p| + p2 on a square grid, with and without the informed metric."""
    p = np.stack(np.meshgrid(*[np.linspace(-10, 10, 50)] * 2), axis=-1).reshape(-1, 2)
    q = 10 * np.sin(np.linalg.norm(p, axis=1)) + p[:, 1]
    phi = embed(p, q[:, None, None], DiffusionMaps(), 2).coordinates
    # The negative control is a metric that does not depend on q.
    plain = embed(p[::7], np.zeros((len(p[::7]), 1, 1)), DiffusionMaps(), 2).coordinates
    errors = {"error": monotone_error(phi[:, 0], q), "control": monotone_error(plain[:, 0], q[::7])}
    return {"p": p, "q": q, "phi": phi} | errors
