"""Compares settings of `tuned` by cross-validation on the reactor, never on `test` or `unseen`.

    python benchmarks/recipe.py alpha "{}" "{steps: 4000}" "{embedding_weight: 0.1}"

It solves 600 trajectories with a seed of its own. Each third gives 3,000 policies to fit on, and
the other two thirds validate that fit. The errors are printed, and not recorded.
"""

import tempfile
from pathlib import Path

from support.command_line import argument_parser
from support.systems import prepared_mpc, reactor

import numpy as np
import yaml

from manifold_mpc.config.controllers import Joint
from manifold_mpc.config.embeddings import DiffusionMaps
from manifold_mpc.config.maps import MapSettings
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.features.parametrize import parametrize
from manifold_mpc.manifold.learning import embed_dataset
from manifold_mpc.policies.sampling import Shard, solve_shard
from manifold_mpc.policies.table import from_shards
from manifold_mpc.regressors.maps import fit_map
from manifold_mpc.runtime.controller import Controller

FOLDS, TRAJECTORIES, STEPS, POLICIES, SEED = 3, 600, 20, 3000, 12345


def solve_policies(parametrization: str, trajectories: int) -> tuple[Dataset, np.ndarray]:
    """Returns the reactor's policies, and the fold of each."""
    system = reactor(solver={"name": "fatrop"})
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as temporary, prepared_mpc(system, Path(temporary)) as mpc:
        file = Path(temporary, "shard.npz")
        solve_shard(mpc, Shard(SEED, "main", 0, trajectories, STEPS), file)
        table = from_shards([file], system, 0.0, rng).query("status == 'solved'")
    data = parametrize(table, system, system.views[parametrization], system.policy_steps, rng)
    return data, table["trajectory"].to_numpy() * FOLDS // trajectories


def validation_error(settings: Joint, training: Dataset, validation: Dataset) -> float:
    """Fits a network, and returns the mean squared error of its first control input."""
    coordinates = embed_dataset(training, DiffusionMaps()).coordinates
    fit = fit_map(MapSettings(role="joint", regressor=settings, seed=0), training, coordinates)
    inputs = Controller(fit.layers, training.interface, {})(validation.x)
    return float(np.mean((inputs - validation.policy[:, 0]) ** 2))


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("parametrization", choices=["alpha", "beta", "gamma"])
    parser.add_argument("settings", nargs="*", default=["{}"], help="keys of `tuned`, in YAML")
    options = parser.parse_args()
    defaults = {"steps": 50} if options.quick else {}
    try:
        candidates = {text: Joint(**defaults | yaml.safe_load(text)) for text in options.settings}
    except (TypeError, ValueError, yaml.YAMLError) as error:
        parser.error(f"settings must be a mapping of the keys of `tuned`: {error}")
    data, folds = solve_policies(options.parametrization, 9 if options.quick else TRAJECTORIES)
    for text, settings in candidates.items():
        errors = [
            validation_error(
                settings, data.take(folds == fold).training(POLICIES), data.take(folds != fold)
            )
            for fold in range(FOLDS)
        ]
        each = ", ".join(f"{error:.4f}" for error in errors)
        print(f"{text}: the mean MSE is {np.mean(errors):.4f} ({each})", flush=True)


if __name__ == "__main__":
    main()
