"""Negative controls: data and models on which the paper's claims are false by construction.

A measure that does not fail on them is no evidence for its claim.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from manifold_mpc.config.embeddings import PCA, DiffusionMaps
from manifold_mpc.config.evaluation import Bifurcation
from manifold_mpc.config.problem import Problem
from manifold_mpc.errors import FitError
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.files import Record
from manifold_mpc.manifold.learning import embed_dataset
from manifold_mpc.model.linear import modes
from manifold_mpc.model.model import Model
from manifold_mpc.studies.bifurcation import steady_states
from manifold_mpc.studies.structure import describe

_ROWS = 500


def negative_controls(
    problem: Problem,
    data: Dataset,
    embeddings: Mapping[str, DiffusionMaps | PCA],
    bifurcation: Bifurcation | None,
) -> Record:
    """Returns, for each negative control, the parts of the system's structure that it replaces."""
    rng = np.random.default_rng(0)
    data = data.training(_ROWS)  # the rows of `phi_from_x`
    corrupted = {
        "shuffled_policies": replace(data, policy=rng.permuted(data.policy, axis=0)),
        "constant_policies": replace(
            data, policy=np.repeat(data.policy[:, :1], data.policy.shape[1], 1)
        ),
        "noise_as_x": replace(data, x=rng.permuted(data.x, axis=0)),
    }
    found: Record = {name: {"embeddings": []} for name in [*corrupted, "noise_as_last_coordinate"]}
    for name, settings in embeddings.items():
        label = {"name": name, "kind": settings.kind}
        try:
            for control, rows in corrupted.items():
                found[control]["embeddings"].append(
                    label | describe(embed_dataset(rows, settings), rows)
                )
            embedding = embed_dataset(data, settings)
        except FitError:
            continue
        rng.shuffle(embedding.vectors[:, embedding.selected[-1]])
        found["noise_as_last_coordinate"]["embeddings"].append(label | describe(embedding, data))
    if linear := problem.linear:
        faster = linear.model_copy(update={"A": (0.5 * np.array(linear.A)).tolist()})
        found["halved_dynamics"] = {"modes": modes(faster, problem.dt)}
    if bifurcation:
        branch = steady_states(Model(problem), bifurcation, linearized=True)
        found["linearized_plant"] = {"bifurcation": branch}
    return found
