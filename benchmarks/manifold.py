"""Closed loops through diffusion maps, through PCA and direct, on a large example.

    python benchmarks/manifold.py rod|tubular

Run the example first. All three are the network of `tuned`, on the whole state. At each size, each
gets four settings, of which the best on the practice starts is taken. Five other seeds, each with a
subset of its own, are then scored on the verdict's starts.
"""

import sys
from itertools import product

from common import ROOT, example, header, row

import numpy as np

from manifold_mpc.config.controllers import Joint
from manifold_mpc.config.embeddings import PCA, DiffusionMaps
from manifold_mpc.features.parametrize import parametrize
from manifold_mpc.features.view import View
from manifold_mpc.validation.runs.comparison import compare, mean_ratio
from manifold_mpc.validation.runs.baseline import Reference
from manifold_mpc.validation.runs.monte_carlo import stress
from manifold_mpc.validation.runs.test_set import TestSet
from manifold_mpc.manifold.learning import embed_dataset
from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.policies import table
from manifold_mpc.regressors import joint
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.simulation.nominal_loop import Loop

SIZES, SEEDS, STEPS = (100, 300, 1000, 3000), range(1, 6), 3000
EMBEDDINGS = {"diffusion maps": DiffusionMaps, "PCA": PCA, "direct": None}
WIDTHS, PULLS, RATES = (4, 8), (0.02, 0.5), (2e-2, 5e-3)


def main(name: str) -> None:
    system, folder = example(f"{name}.yaml"), ROOT / "results" / name / name
    mpc = open_mpc(system, folder / "mpc/scheme.json", folder / "mpc/derivatives.so")
    states, rng = list(system.states), np.random.default_rng(0)
    whole = parametrize(table.read(folder / "policies.csv"), system, states, None, rng)
    practice, test = (
        Reference(
            mpc, TestSet.load(sorted(folder.glob(files))), system.closed_loop.steps, system.goal
        )
        for files in ("mpc/practice/survey-*.npz", "mpc/surveys/*.npz")
    )

    def score(method: str, size: int, seed: int, width: int, option: int) -> tuple[float, float]:
        """The cost above the MPC's, and the share of runs that break a limit."""
        data, kind, reference = (
            whole.training(size, seed),
            EMBEDDINGS[method],
            test if seed else practice,
        )
        phi = embed_dataset(data, kind(dimension=width)).coordinates if kind else None
        own = {"embedding_weight": PULLS[option]} if kind else {"rate": RATES[option]}
        width, saturated = (
            width if phi is None else phi.shape[1],
            data.interface.saturated(data.policy),
        )
        fit = joint.fit(data.x, data.policy, saturated, phi, width, Joint(steps=STEPS, **own), seed)
        controller = Controller(fit.layers, data.interface, {})
        loop = Loop(reference.evaluator, controller, View(mpc.model, states), data.interface.region)
        rows = reference.sample
        runs = stress(loop, reference.survey.points[rows], reference.steps)
        places = np.searchsorted(rows, np.arange(rows.max() + 1))
        found = compare(
            reference, type(runs)(*[v[places] for v in vars(runs).values()]), rows.tolist()
        )
        ratio = mean_ratio(
            found.excess_cost, found.normalizer, reference.cost_scale.min_normalizer
        )[0]
        return ratio - 1, np.mean(found.max_violation > reference.tolerance)

    print(
        "Cost above the MPC's in %: the median of the seeds (their range), and runs over a limit."
    )
    header(name, *EMBEDDINGS)
    for size in SIZES:
        cells = []
        for method in EMBEDDINGS:
            best = min(product(WIDTHS, range(2)), key=lambda s: score(method, size, 0, *s)[0])
            excess, over = 100 * np.array([score(method, size, seed, *best) for seed in SEEDS]).T
            low, middle, high = np.quantile(excess, [0, 0.5, 1])
            cells.append(f"{middle:.2f} ({low:.2f} to {high:.2f}), {over.mean():.0f}%")
        row(f"{len(whole.training(size).x):,}", *cells)


if __name__ == "__main__":
    main(sys.argv[1])
