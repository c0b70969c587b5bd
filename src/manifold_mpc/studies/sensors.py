"""Which sensors determine the manifold's coordinates.

The coordinates are those of the whole state's diffusion map, extended to any state by a network.
A set is scored by estimating the state from its noisy readings, and comparing the coordinates there
with the true ones. So an error in the state counts as far as it matters to the policy.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from manifold_mpc.config.controllers import Joint
from manifold_mpc.config.embeddings import DiffusionMaps
from manifold_mpc.config.problem import Problem
from manifold_mpc.config.sampling import Choice, chosen
from manifold_mpc.features.parametrize import parametrize
from manifold_mpc.files import Record
from manifold_mpc.manifold.learning import embed_dataset
from manifold_mpc.nn import imitation
from manifold_mpc.nn.architecture import random_layers
from manifold_mpc.nn.perceptron import Perceptron
from manifold_mpc.numerics import r_squared, spread, standardizing
from manifold_mpc.runtime.layers import Softsign, apply
from manifold_mpc.seeds import generator, thin
from manifold_mpc.studies import placement

_ROWS, _STEPS = 3000, 2000
_RIDGE = 1e-7


class Readings:
    """The candidates' noisy measurements, and the diffusion coordinates at the same states."""

    def __init__(
        self,
        table: pd.DataFrame,
        problem: Problem,
        choice: Choice,
        embedding: DiffusionMaps,
        policy_steps: int | None,
        seed: int,
    ) -> None:
        rng = generator(seed, "choice")
        every = chosen(choice, choice.candidates)
        whole, read = (
            parametrize(table, problem, view, policy_steps, rng, checked=False)
            for view in (list(problem.states), every)
        )
        rows = {name: np.flatnonzero(whole.split == name) for name in ("train", "test", "unseen")}
        rows = {name: each[thin(len(each), _ROWS)] for name, each in rows.items()}
        for name, instead in (("test", "train"), ("unseen", "test")):
            rows[name] = rows[name] if len(rows[name]) else rows[instead]
        training = whole.take(rows["train"])
        self.count = len(choice.candidates)
        x, y = (standardizing(each[rows["train"]])[0](each) for each in (whole.x, read.x))
        self.plain = read.x[rows["train"], : self.count]
        self._x, self._y = ({name: v[each] for name, each in rows.items()} for v in (x, y))

        found = embed_dataset(training, embedding)
        # As in the diffusion distance, a coordinate counts by its eigenvalue.
        phi = found.coordinates / spread(found.coordinates) * found.eigenvalues[found.selected]
        phi = (phi - phi.mean(axis=0)) / np.sqrt(phi.var(axis=0).sum())
        sizes = [x.shape[1], 32, 32, phi.shape[1]]
        network = Perceptron(random_layers(sizes, Softsign(), rng))
        # Perturbed states keep it smooth beside the few directions that the true ones take.
        perturbed = self._x["train"] + 0.02 * rng.standard_normal(self._x["train"].shape)
        examples = imitation.Examples(perturbed, phi, phi, weights=np.ones(phi.shape[1]))
        imitation.train(network, examples, Joint(steps=_STEPS, rate=5e-3), rng)
        self._extension = network.export()
        self._phi = {name: apply(self._extension, each) for name, each in self._x.items()}
        shares = r_squared(phi, self._phi["train"])
        self.extension_error = float((1 - shares) @ phi.var(axis=0))

    def error(self, sensors: Sequence[int], split: str = "test") -> float:
        """Returns the share of the coordinates' variance that these sensors leave unexplained.

        The references are known too.
        """
        columns = [*sensors, *range(self.count, self._y[split].shape[1])]
        known, asked = (self._y[name][:, columns] for name in ("train", split))
        variances, axes = np.linalg.eigh(known.T @ known / len(known))
        whitening = axes[:, ::-1] / np.sqrt(variances[::-1].clip(0) + 1e-9)
        known, asked = _quadratic(known @ whitening), _quadratic(asked @ whitening)
        gram = known.T @ known + _RIDGE * len(known) * np.eye(known.shape[1])
        estimate = asked @ np.linalg.solve(gram, known.T @ self._x["train"])
        phi = self._phi[split]
        left = np.mean((apply(self._extension, estimate) - phi) ** 2, axis=0).sum()
        return float(left / max(phi.var(axis=0).sum(), 1e-12))


def _quadratic(x: np.ndarray) -> np.ndarray:
    """Returns quadratic features. Of many variables, only the leading ones are multiplied."""
    left, right = np.array(list(combinations_with_replacement(range(min(x.shape[1], 9)), 2))).T
    return np.hstack([np.ones((len(x), 1)), x, x[:, left] * x[:, right]])


def choose(readings: Readings, choice: Choice) -> Record:
    """Chooses the cheapest set of sensors that suffices, and compares it with two other methods.

    Sets are chosen on `test` rows, and their errors are measured on `unseen` ones.
    """
    names = choice.candidates
    count = readings.count
    prices = np.array([choice.price.get(name, 1.0) for name in names])
    floor = readings.error(range(count))
    most = min(choice.most, count)
    errors = placement.search(readings.error, prices, most, floor + choice.tolerance)
    enough = [each for each, error in errors.items() if error <= floor + choice.tolerance]
    best = min(errors, key=errors.__getitem__)
    best = min(
        enough, key=lambda s: (round(prices[list(s)].sum(), 9), len(s), errors[s]), default=best
    )

    def sets() -> Iterator[tuple[str, tuple[int, ...]]]:
        for size in range(1, most + 1):
            own = min((each for each in errors if len(each) == size), key=errors.__getitem__)
            yield from (
                ("manifold", each) for each in dict.fromkeys([own, best]) if len(each) == size
            )
            yield "pca_qr", placement.pivoted(readings.plain, size)
            yield "even", placement.even(count, size)

    rows = [
        {
            "sensors": " ".join(names[i] for i in each),
            "count": len(each),
            "error": readings.error(each, "unseen"),
            "method": method,
            "price": float(prices[list(each)].sum()),
            "chosen": method == "manifold" and each == best,
        }
        for method, each in sets()
    ]
    warnings = []
    if not enough:
        warnings.append(
            f"No set of at most {most} sensors suffices. The best leaves {errors[best]:.2g} of the "
            f"coordinates' variance, and all candidates {floor:.2g}. Raise `most` or `tolerance`."
        )
    if floor > 10 * choice.tolerance:
        warnings.append(
            f"Even all candidates leave {floor:.2g} of the coordinates' variance. Add other "
            "candidates, or less noisy ones."
        )
    return {
        "chosen": [names[i] for i in best],
        "rows": rows,
        "all": readings.error(range(count), "unseen"),
        "extension_error": readings.extension_error,
        "warnings": warnings,
    }
