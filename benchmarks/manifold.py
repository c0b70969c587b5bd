"""Compares fits through diffusion maps, through PCA and without an embedding, in closed loop.

It first runs each large example, unless its results are up to date. All three methods use the
network of `tuned` on the whole state. For each number of policies, each method gets the best of
four settings on the validation set. Five other seeds, each with its own subset of the policies,
are then scored on the test set.
"""

from itertools import product
from pathlib import Path

from support.command_line import argument_parser, chosen
from support.records import Row, csv_file, record
from support.systems import example
from support.workflows import build

import numpy as np

from manifold_mpc.config.controllers import Joint
from manifold_mpc.config.embeddings import PCA, DiffusionMaps
from manifold_mpc.features.parametrize import parametrize
from manifold_mpc.features.view import View
from manifold_mpc.manifold.learning import embed_dataset
from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.policies import table
from manifold_mpc.regressors import joint
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.comparison import compare
from manifold_mpc.validation.metrics.mean_cost import mean_ratio
from manifold_mpc.validation.runs.monte_carlo import monte_carlo
from manifold_mpc.validation.runs.test_set import TestSet

PLANTS = ("rod", "tubular")
SIZES, SEEDS, STEPS = (100, 300, 1000, 3000), range(1, 6), 3000
EMBEDDINGS = {"diffusion maps": DiffusionMaps, "PCA": PCA, "direct": None}
WIDTHS, EMBEDDING_WEIGHTS, RATES = (4, 8), (0.02, 0.5), (2e-2, 5e-3)


class Experiment:
    """One plant's policies, and the MPC's runs on its validation set and its test set."""

    def __init__(self, plant: str, folder: Path) -> None:
        system = example(f"examples/{plant}.yaml")
        mpc = open_mpc(system, folder / "mpc/scheme.json", folder / "mpc/derivatives.so")
        states = list(system.states)
        policies = table.read(folder / "policies.csv")
        self.data = parametrize(policies, system, states, None, np.random.default_rng(0))
        self.view = View(mpc.model, states)

        def baseline(pattern: str) -> MPCBaseline:
            test_set = TestSet.load(sorted(folder.glob(pattern)))
            return MPCBaseline(mpc, test_set, system.closed_loop.steps, system.goal)

        self.validation = baseline("mpc/validation_set/*.npz")
        self.test = baseline("mpc/test_set/*.npz")

    def fit(self, method: str, settings: Joint, *, width: int, size: int, seed: int) -> Controller:
        """Fits a network with a bottleneck of this width on `size` policies."""
        data, coordinates = self.data.training(size, seed), None
        if embedding := EMBEDDINGS[method]:
            coordinates = embed_dataset(data, embedding(dimension=width)).coordinates
            width = coordinates.shape[1]
        saturated = data.interface.saturated(data.policy)
        fit = joint.fit(data.x, data.policy, saturated, coordinates, width, settings, seed)
        return Controller(fit.layers, data.interface, {})

    def score(self, controller: Controller, baseline: MPCBaseline) -> float:
        """Returns the controller's closed-loop cost above the MPC's, in percent."""
        loop = NominalLoop(baseline.evaluator, controller, self.view, self.data.interface.region)
        sample = baseline.sample.tolist()
        runs = monte_carlo(loop, baseline.test_set.points[: max(sample) + 1], baseline.steps)
        found = compare(baseline, runs, sample)
        least = baseline.cost_scale.min_normalizer
        return 100 * (mean_ratio(found.excess_cost, found.normalizer, least) - 1)

    def measure(self, method: str, *, size: int, steps: int) -> Row:
        """Chooses the method's settings, and returns the median and the range of its scores."""
        if EMBEDDINGS[method]:
            candidates = [Joint(steps=steps, embedding_weight=each) for each in EMBEDDING_WEIGHTS]
        else:
            candidates = [Joint(steps=steps, rate=each) for each in RATES]

        def score(choice: tuple[int, Joint], seed: int, baseline: MPCBaseline) -> float:
            width, settings = choice
            controller = self.fit(method, settings, width=width, size=size, seed=seed)
            return self.score(controller, baseline)

        best = min(product(WIDTHS, candidates), key=lambda each: score(each, 0, self.validation))
        scores = [score(best, seed, self.test) for seed in SEEDS]
        return {
            "policies": len(self.data.training(size).x),
            "method": method,
            "median_percent": f"{np.median(scores):.2f}",
            "least_percent": f"{min(scores):.2f}",
            "most_percent": f"{max(scores):.2f}",
        }


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("plants", nargs="*", metavar="PLANT", help="rod or tubular; default: both")
    options = parser.parse_args()
    quick = options.quick
    for plant in chosen(parser, options.plants, PLANTS):
        experiment = Experiment(plant, build(f"examples/{plant}.yaml", quick=quick) / plant)
        rows = [
            {"plant": plant} | experiment.measure(method, size=size, steps=20 if quick else STEPS)
            for size in (SIZES[:1] if quick else SIZES)
            for method in EMBEDDINGS
        ]
        record(csv_file("manifold", quick=quick), rows, key=["plant"])


if __name__ == "__main__":
    main()
