"""Compares settings of `tuned` on validation trajectories, never on `test` or `unseen`.

    python benchmarks/recipe.py alpha "{}" "{steps: 4000}" "{embedding_weight: 0.1}"

It solves 600 training trajectories of the reactor with a seed of its own. Each third gives 3,000
policies to fit on, and the other two thirds validate that fit.
"""

import sys
import tempfile
from pathlib import Path

from common import reactor, reactor_mpc, row

import numpy as np
import yaml

from manifold_mpc.config.controllers import Joint
from manifold_mpc.config.embeddings import DiffusionMaps
from manifold_mpc.config.maps import MapSettings
from manifold_mpc.features.parametrize import parametrize
from manifold_mpc.policies.sampling import Shard, solve_shard
from manifold_mpc.policies.table import from_shards
from manifold_mpc.manifold.learning import embed_dataset
from manifold_mpc.regressors.maps import fit_map
from manifold_mpc.runtime.controller import Controller


def main(folder: Path, view: str, candidates: list[str]) -> None:
    system, rng = reactor(), np.random.default_rng(0)
    with reactor_mpc(folder, name="fatrop") as mpc:
        solve_shard(mpc, Shard(12345, "main", 0, 600, 20), folder / "shard.npz")
    table = from_shards([folder / "shard.npz"], system, 0.0, rng).query("status == 'solved'")
    data = parametrize(table, system, system.views[view], system.policy_steps, rng)
    third = table["trajectory"].to_numpy() // 200
    row("settings", "first-move MSE of each fold", "mean")
    row(*["---"] * 3)
    for candidate in candidates:
        errors = []
        for fold in range(3):
            training, held_out = data.take(third == fold).training(3000), data.take(third != fold)
            phi = embed_dataset(training, DiffusionMaps()).coordinates
            recipe = Joint(**yaml.safe_load(candidate))
            fit = fit_map(MapSettings(role="joint", regressor=recipe, seed=0), training, phi)
            moves = Controller(fit.layers, data.interface, {})(held_out.x)
            errors.append(np.mean((moves - held_out.policy[:, 0]) ** 2))
        row(candidate, ", ".join(f"{error:.4f}" for error in errors), f"{np.mean(errors):.4f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), sys.argv[1], sys.argv[2:] or ["{}"])
