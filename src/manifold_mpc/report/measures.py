"""The measurements behind the paper's claims.

Each measure returns a number and its description, or None if the run lacks what it needs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from manifold_mpc.report.results import SystemResults

Measured = tuple[float, str] | None
MEASURES: dict[str, Callable[..., Measured]] = {}


def _measure(function: Callable[..., Measured]) -> Callable[..., Measured]:
    MEASURES[function.__name__] = function
    return function


def _listed(values: Any) -> str:
    return ", ".join(f"{value:.4g}" for value in values)


def _mse(
    system: SystemResults, controllers: list[str], step: int = 0
) -> dict[str, dict[str, float]]:
    """Returns the MSE on `test`, the paper's split, by parametrization and then by controller."""
    found: dict[str, dict[str, float]] = {}
    for entry in system.summary.controllers:
        rows = [r for r in entry.errors if (r.split, r.step) == ("test", step)]
        if rows and entry.controller in controllers and not entry.history:
            found.setdefault(entry.parametrization, {})[entry.controller] = rows[0].mse
    return found


@_measure
def modes(system: SystemResults, which: str, printed: list[float]) -> Measured:
    """Measures the largest relative gap between the plant's modes and the `printed` ones."""
    values = system.structure.get("modes", {}).get(which, [])
    if len(values) != len(printed):
        return None
    return np.abs(np.divide(values, printed) - 1).max(), _listed(values)


@_measure
def one_dimensional(system: SystemResults, kinds: list[str], worst: bool = True) -> Measured:
    """Measures 1 - R^2 of a one-dimensional law, in the worst or the best of these embeddings."""
    errors = {kind: e["one_dimensional_error"] for kind in kinds if (e := system.embedding(kind))}
    if len(errors) < len(kinds):
        return None
    text = ", ".join(f"{value:.2g} ({kind})" for kind, value in errors.items())
    return (max if worst else min)(errors.values()), f"1 - R² of the best monotone law: {text}"


@_measure
def lead_over_pca(system: SystemResults) -> Measured:
    """Measures how much better a one-dimensional law fits with diffusion maps than with PCA."""
    dmaps, pca = (one_dimensional(system, [kind]) for kind in ("dmaps", "pca"))
    return (
        dmaps
        and pca
        and (pca[0] - dmaps[0], f"1 - R² is {dmaps[0]:.2g} with dmaps, {pca[0]:.2g} with pca")
    )


@_measure
def folds(system: SystemResults, printed: list[float]) -> Measured:
    """Measures the largest gap between the fold bifurcations and the paper's `printed` ones."""
    if "bifurcation" not in system.structure:
        return None
    branch = system.structure["bifurcation"]
    found = [y for _, y in branch["folds"]]
    gap = np.abs(np.subtract(found, printed)).max() if len(found) == len(printed) else np.inf
    return gap, f"{len(found)} folds, at {branch['output']} = {_listed(found)}"


@_measure
def dimension(system: SystemResults, printed: int) -> Measured:
    """Measures how far the number of independent eigenvectors is from the paper's."""
    found = {name: e["directions"] for name, e in system.embeddings("dmaps").items()}
    text = ", ".join(f"{count} ({name})" for name, count in found.items())
    return (
        (max(abs(count - printed) for count in found.values()), f"residuals above 0.5: {text}")
        if found
        else None
    )


@_measure
def dimension_bound(system: SystemResults) -> Measured:
    """Measures by how much the law's dimension exceeds the number of the MPC's variables."""
    embedding = system.embedding("dmaps")
    most = len(system.structure["point"])
    return (
        (embedding["dimension"] - most, f"{embedding['dimension']} of at most {most}")
        if embedding
        else None
    )


@_measure
def eigenvectors(system: SystemResults, printed: list[int]) -> Measured:
    """Counts the paper's `printed` eigenvectors that were not selected."""
    found = {name: e["selected"] for name, e in system.embeddings("dmaps").items()}
    text = "; ".join(f"{_listed(kept)} ({name})" for name, kept in found.items())
    return (max(len(set(printed) - set(kept)) for kept in found.values()), text) if found else None


@_measure
def agreement(system: SystemResults) -> Measured:
    """Measures the lowest correlation of the first two coordinates between parametrizations."""
    phis = [np.array(e["phi_from_x"]) for e in system.embeddings("dmaps").values()]
    if len(phis) < 2 or min(phi.shape[1] for phi in phis) < 2:
        return None
    lowest = min(np.abs(np.corrcoef([phi[:, k] for phi in phis])).min() for k in range(2))
    shown = min(np.floor(1e4 * lowest), 9999) / 1e4
    return (
        lowest,
        f"the first two coordinates, as each x* predicts them, correlate at {shown:.4f} or more",
    )


@_measure
def cubic(system: SystemResults, against: str, words: str) -> Measured:
    """Measures the error of a cubic in phi, relative to the error named by `against`."""
    embedding = system.embedding("dmaps") or {}
    own, other = embedding.get("cubic_error"), embedding.get(against)
    return (
        (own / other, f"a cubic in φ leaves {own:.2g} of the variance; {words}, {other:.2g}")
        if own and other
        else None
    )


@_measure
def comparable(system: SystemResults, controllers: list[str]) -> Measured:
    """Measures the ratio of the largest MSE of these controllers to the smallest."""
    errors = list(next(iter(_mse(system, controllers).values()), {}).values())
    if len(errors) < 2:
        return None
    low, high = min(errors), max(errors)
    return high / low, f"test MSE of the first control input from {low:.2g} to {high:.2g}"


@_measure
def agnostic(system: SystemResults, controllers: list[str]) -> Measured:
    """Measures the ratio of the mean MSE in the worst parametrization to that in the best."""
    means = {
        name: float(np.mean(list(e.values()))) for name, e in _mse(system, controllers).items()
    }
    text = "mean test MSE of the first control input: " + ", ".join(
        f"{v:.2g} ({k})" for k, v in means.items()
    )
    return (max(means.values()) / min(means.values()), text) if len(means) > 1 else None


@_measure
def later_inputs(system: SystemResults, controllers: list[str]) -> Measured:
    """Measures the MSE of the fifth and tenth control inputs, relative to that of the first."""
    steps = [next(iter(_mse(system, controllers, step).values()), None) for step in (0, 4, 9)]
    means = [float(np.mean(list(errors.values()))) for errors in steps if errors]
    return (
        (max(means[1:]) / means[0], f"mean MSE at steps 1, 5, 10: {_listed(means)}")
        if len(means) == 3
        else None
    )


@_measure
def inverse(system: SystemResults) -> Measured:
    """Measures the share of variance that the best observer leaves in its worst variable."""
    first = next(iter(system.structure["parametrizations"]))
    shares = {
        entry.observer: max(row.mse / row.variance for row in rows)
        for entry in system.summary.observers
        if entry.parametrization == first
        and (rows := [r for r in entry.errors if r.split == "test" and r.variance])
    }
    if not shares:
        return None
    best = min(shares, key=lambda name: shares[name])
    share = shares[best]
    return share, f"the best observer, {best}, leaves {share:.0%} of its worst variable's variance"


@_measure
def closed_loop(system: SystemResults, controller: str) -> Measured:
    """Measures a controller's cost ratio in the runs with noise."""
    scores = [e.noisy for e in system.summary.controllers if e.controller == controller and e.noisy]
    if not scores:
        return None
    ratio, worst = scores[0].cost_ratio, scores[0].worst_cost_ratio
    return ratio, f"cost ratio {ratio:.4g}; {worst:.3g} from the worst initial state"


@_measure
def warm_start(system: SystemResults) -> Measured:
    """Measures the solver's iterations from the predicted policy, relative to a cold start."""
    rows = system.studies.get("warm_start", {}).get("rows", [])
    mean = {
        s: np.mean([r["iterations"] for r in rows if r["start"] == s])
        for s in {r["start"] for r in rows}
    }
    return (
        (
            mean["predicted"] / mean["cold"],
            f"{mean['predicted']:.1f} iterations; {mean['cold']:.1f} from a cold start",
        )
        if rows
        else None
    )


@_measure
def sparse_feedback(system: SystemResults) -> Measured:
    """Measures the predicted policy's cost relative to the MPC's, at the longest interval."""
    rows = system.studies.get("sparse_feedback", {}).get("rows", [])
    last = {row["strategy"]: row for row in rows}
    if not last:
        return None
    own, theirs = last["explicit_policy"]["cost_ratio"], last["implicit_policy"]["cost_ratio"]
    return (
        own / theirs,
        f"measuring every {rows[-1]['interval']} steps: cost ratio {own:.4g}; "
        f"the MPC's own policy, {theirs:.4g}",
    )


@_measure
def policy_observer(system: SystemResults) -> Measured:
    """Measures the cost ratio of control from recent measurements, for the worst sensor set."""
    best: dict[str, float] = {}
    for entry in system.summary.ranked:
        if entry.quiet and entry.history and not any(entry.history.noise.values()):
            name = ", ".join(entry.history.measure)
            best[name] = min(best.get(name, np.inf), entry.quiet.cost_ratio)
    text = "cost ratio without noise: " + ", ".join(f"{v:.4g} (from {k})" for k, v in best.items())
    return (max(best.values()), text) if best else None
