"""How far each uncertain constant can be off, while the others are as in the model."""

from collections.abc import Iterator

import numpy as np

from manifold_mpc.simulation.robust import Trials
from manifold_mpc.simulation.steady_state import SETTLED
from manifold_mpc.validation.metrics.verdict import Margin
from manifold_mpc.validation.robust.faults import MET, beside, in_words
from manifold_mpc.validation.robust.runs import Chain, Runs

_LEVELS = np.array([0.5, 1, 2, 4])  # times the way from the model's value to its range's end
_RUNS = 4


def _nominal(chain: Chain) -> np.ndarray:
    return np.array([float(chain.bench.model.scope[name]) for name in chain.bench.rig.uncertain])


def _ladders(chain: Chain) -> Iterator[tuple[int, str, np.ndarray]]:
    """A constant goes by factors where its range keeps its sign, so that it never changes it."""
    for i, (value, ends) in enumerate(
        zip(_nominal(chain), chain.bench.rig.uncertain.values(), strict=True)
    ):
        for side, end in zip(("below", "above"), ends, strict=True):
            if end != value:
                factors = ends[0] * ends[1] > 0
                yield (
                    i,
                    side,
                    value * (end / value) ** _LEVELS
                    if factors
                    else value + (end - value) * _LEVELS,
                )


def margin_trials(chain: Chain) -> Trials:
    """The same few runs with the model's constants, and then at each level of each ladder."""
    rows = [_nominal(chain)] if chain.bench.rig.uncertain else []
    for i, _, values in _ladders(chain):
        rows += [np.where(np.arange(len(rows[0])) == i, value, rows[0]) for value in values]
    constants = np.reshape(rows, (len(rows), len(chain.bench.rig.uncertain)))
    return Trials(np.tile(np.arange(_RUNS), len(rows)), np.repeat(constants, _RUNS, axis=0))


def within_range(trials: Trials) -> np.ndarray:
    """Which of the margins' runs have a plant that the system says can occur."""
    level = np.arange(len(trials)) // _RUNS
    return (level == 0) | (_LEVELS[(level - 1) % len(_LEVELS)] <= 1)


def margins(chain: Chain, trials: Trials, own: Runs) -> Iterator[Margin]:
    names, nominal = list(chain.bench.rig.uncertain), _nominal(chain)
    ideal = chain.ideal(trials)
    for ladder, (i, side, values) in enumerate(_ladders(chain)):
        margin = Margin(constant=names[i], nominal=nominal[i], side=side, holds_to=nominal[i])
        for level, value in enumerate(values, 1 + ladder * len(_LEVELS)):
            rows = slice(level * _RUNS, (level + 1) * _RUNS)
            found = beside(chain, trials.take(rows), own.take(rows))
            relative = (
                in_words(chain, found, kind, int(sizes.argmax()))
                for kind, sizes in found.faults.items()
                if sizes.any()
            )
            if fault := _trouble(chain, own, rows) or next(relative, None):
                theirs = _trouble(chain, ideal, rows)
                update = {"fails_at": value, "fault": fault, "mpc_fails": bool(theirs)}
                margin = margin.model_copy(update=update)
                break
            margin = margin.model_copy(update={"holds_to": value})
        yield margin


def _trouble(chain: Chain, runs: Runs, rows: slice) -> str | None:
    """What goes wrong in these runs and did not with the model's constants."""
    now, then, reference = runs.take(rows), runs.take(slice(_RUNS)), chain.reference
    with np.errstate(invalid="ignore"):
        more = (now.oversteps - then.oversteps)[:, reference.accountant.hard]
    troubles = {
        "it loses the plant": np.isinf(now.cost) & np.isfinite(then.cost),
        "it breaks a hard limit": more > reference.allowed,
        "it does not settle": (now.motion >= SETTLED) & (then.motion < SETTLED),
        "it misses a set point": (now.errors > MET) & (then.errors <= MET),
    }
    return next((text for text, found in troubles.items() if found.any()), None)
