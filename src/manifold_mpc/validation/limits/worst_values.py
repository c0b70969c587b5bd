"""Each constraint's worst value in the user's units, and what it adds to a verdict."""

from collections.abc import Iterable, Sequence

from manifold_mpc.files import Record
from manifold_mpc.model.constraints import name_of
from manifold_mpc.model.model import Model
from manifold_mpc.validation.limits.peaks import Peak, Runs, peaks_at_samples, peaks_between_samples
from manifold_mpc.validation.metrics.requirements import Requirement
from manifold_mpc.validation.metrics.verdict import Verdict, WorstValue
from manifold_mpc.validation.runs.signals import as_bounded

_NAMED = 3  # constraints in a warning


def with_worst_values(verdict: Verdict, batches: Sequence[Runs], tolerance: float) -> Verdict:
    """Adds the worst values of these runs, and a warning of any violation between samples.

    The first batch is on the MPC's own model. `tolerance` is the violation that is allowed, as a
    share of a constraint's size.
    """
    if not batches:
        return verdict
    evaluator = batches[0].evaluator
    at_samples = _largest(map(peaks_at_samples, batches))
    overall = _largest([at_samples, *map(peaks_between_samples, batches)])
    back_offs = evaluator.model.back_offs
    values = {
        i: _worst_value(i, overall[i], at_samples[i], back_off=back_offs[i])
        for i in sorted(at_samples)
    }
    shares = {i: overall[i].excess / evaluator.sizes[i] for i in values}
    unseen = []
    for i in sorted(values, key=lambda index: -shares[index]):
        seen = at_samples[i].excess / evaluator.sizes[i]
        if shares[i] > tolerance + (seen if seen > tolerance else 0):
            unseen.append(i)
    update: Record = {"limits": list(values.values())}
    sentences = [verdict.reason]
    if free := [i for i in unseen if not values[i].between_samples]:
        sentences.append(_warning(evaluator.model, {i: values[i] for i in free}))
    missed = [i for i in unseen if values[i].between_samples and evaluator.hard[i]]
    if missed and verdict.verdict == "pass":
        row = Requirement(
            key="overstep", threshold=tolerance, measured=shares[missed[0]], holds=None
        )
        update |= {"verdict": "unknown", "requirements": [*verdict.requirements, row]}
        sentences[0] = (
            "No counterexample was found, but with an adaptive integrator "
            f"{_reaches(values[missed[0]])} between samples. Lower `integrator.tolerance`, so that "
            "the MPC and training see that peak."
        )
    return verdict.model_copy(update=update | {"reason": " ".join(sentences)})


def _largest(found: Iterable[dict[int, Peak]]) -> dict[int, Peak]:
    largest: dict[int, Peak] = {}
    for peaks in found:
        largest |= {
            i: peak
            for i, peak in peaks.items()
            if i not in largest or peak.excess > largest[i].excess
        }
    return largest


def _quantity(index: int, peak: Peak) -> tuple[str, str, float, float]:
    """Returns the name of what a constraint bounds, the side, and its value and limit at a peak."""
    model, at = peak.runs.evaluator.model, (peak.run, peak.step)
    name, value, bounds = as_bounded(model, index)
    side, limit = next(iter(bounds.items()))
    found = model.function("values", value, limit)(
        peak.x, peak.runs.trajectory.u[at], peak.runs.p[at]
    )
    return name, "equal" if len(bounds) > 1 else side, float(found[0]), float(found[1])


def _worst_value(index: int, peak: Peak, at_samples: Peak, back_off: float) -> WorstValue:
    runs, model = peak.runs, peak.runs.evaluator.model
    problem, row = model.problem, model.rows[index]
    quantity, side, worst, limit = _quantity(index, peak)
    values = dict(zip(problem.point, runs.points[peak.run], strict=True))
    values |= dict(zip(problem.given, runs.p[peak.run, peak.step], strict=True))
    now = dict(zip(problem.all_states, peak.x, strict=True))
    values |= {name: now[name] for name in problem.previews if name in now}

    def listed(names: Iterable[str]) -> str:
        return ", ".join(f"{name} = {values[name]:.9g}" for name in names)

    return WorstValue(
        constraint=name_of(model, row),
        quantity=quantity,
        side=side,
        limit=limit,
        worst=worst,
        worst_at_samples=_quantity(index, at_samples)[2],
        violation=max(peak.excess, 0.0),
        back_off=back_off,
        soft=row.soft is not None,
        between_samples=row.between_samples,
        time=(peak.step + peak.share) * (problem.dt or 1.0),
        plant="true plant" if runs.on_true_plant else "nominal plant",
        estimator=runs.with_estimator,
        initial_state=listed([*problem.states, *problem.past_inputs]),
        references=listed(problem.references),
        parameters=listed(
            n for n in problem.parameters | problem.tunable if n not in runs.uncertain
        ),
        uncertain=listed(runs.uncertain),
    )


def _reaches(value: WorstValue) -> str:
    return f"`{value.quantity}` reaches {value.worst:.6g} against its limit of {value.limit:.6g}"


def _warning(model: Model, values: dict[int, WorstValue]) -> str:
    """Says which constraints are violated between samples, and where the key for that goes."""
    named = list(values)[:_NAMED]
    places = dict.fromkeys(
        f"the state {row.key[1]}"
        if row.key[0] == "states"
        else f"the constraint `{name_of(model, row)}`"
        for row in (model.rows[i] for i in named)
    )
    found = ", and ".join(_reaches(values[i]) for i in named)
    others = " The others are in limits.csv." if len(values) > _NAMED else ""
    return (
        f"Warning: between samples, {found}. The verdict does not cover that. To enforce it, set "
        f"`between_samples: true` on {' and '.join(places)}.{others}"
    )
