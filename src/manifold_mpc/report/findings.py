"""What the results mean, in sentences."""

from collections.abc import Iterator

import numpy as np

from manifold_mpc.files import Record
from manifold_mpc.report.results import SystemResults
from manifold_mpc.scoring.results import Entry, ObserverEntry
from manifold_mpc.training.auto.records import Round
from manifold_mpc.validation.metrics.verdict import percent

_CLEAR = 1.25  # a smaller ratio of errors is within what another seed gives


def manifold_gains(system: SystemResults) -> list[Record]:
    """Each controller that goes through an embedding, beside its twin that does not.

    A twin has the same recipe or, for a chain, fits the encoder's regressor directly.
    """

    def twins(a: Entry, b: Entry) -> bool:
        same = (a.parametrization, a.size, a.repeat) == (b.parametrization, b.size, b.repeat)
        own, other = (each.recipe.model_dump(exclude={"embedding"}) for each in (a, b))
        if not same or b.through or own.get("refine") != other.get("refine"):
            return False
        if own["kind"] == "chain":
            return bool(own["encoder"] == other.get("regressor"))
        return own == other and a.dimension == b.dimension

    fitted = system.summary.fitted
    groups: dict[tuple, list[tuple[float, float]]] = {}
    for a in (entry for entry in fitted if entry.through):
        for b in (entry for entry in fitted if twins(a, entry)):
            key = (
                a.definition,
                b.definition,
                a.parametrization,
                a.policies,
                a.dimension,
            )
            groups.setdefault(key, []).append((a.first_move_mse, b.first_move_mse))
    rows = []
    for key, pairs in groups.items():
        own, direct = np.maximum(np.array(pairs).T, 1e-300)
        ratio, outcome = float(np.exp(np.log(own / direct).mean())), "no clear difference"
        if ratio < 1 / _CLEAR and (own < direct).all():
            outcome = "helped"
        elif ratio > _CLEAR and (own > direct).all():
            outcome = "hurt"
        names = ("controller", "twin", "parametrization", "policies", "dimension")
        errors = {"mse": np.median(own), "twin_mse": np.median(direct), "ratio": ratio}
        rows.append(
            dict(zip(names, key, strict=True))
            | errors
            | {"repeats": len(pairs), "outcome": outcome}
        )
    return rows


def manifold_verdict(gains: list[Record]) -> str:
    if not gains:
        return "Not tested in full: no finished controller has a twin without the manifold."
    helped, hurt = (sum(row["outcome"] == word for row in gains) for word in ("helped", "hurt"))
    one_seed = all(row["repeats"] == 1 for row in gains)
    if not helped:
        answer = "No"
    elif one_seed:
        answer = "Perhaps"
    else:
        answer = "Yes" if helped == len(gains) else "In part"
    counts = {"lower": helped, "much the same": len(gains) - helped - hurt, "higher": hurt}
    found = ", ".join(f"{word} in {count}" for word, count in counts.items() if count)
    doubt = " One seed cannot settle it: set run.repeats." if helped and one_seed else ""
    return (
        f"{answer}. With it the error is {found} of {len(gains)} "
        f"comparison{'s' * (len(gains) > 1)}.{doubt}"
    )


def guarantee(row: Record) -> str:
    bound = percent(row["lower_bound"])
    return (
        f"With {100 * row['confidence']:g}% confidence, at least {bound} of the feasible starts "
        "in the sampling box keep all hard constraints and stay within "
        f"{100 * row['margin']:g}% of the MPC's cost under {row['controller']} "
        f"({row['parametrization']}). "
        f"It passed {row['successes']} of {row['starts']} independent runs."
    )


def warnings(system: SystemResults) -> list[str]:
    return list(
        dict.fromkeys([*_data_warnings(system), *_fit_warnings(system), *_loop_warnings(system)])
    )


def _data_warnings(system: SystemResults) -> Iterator[str]:
    yield from system.structure["doubts"]
    census = system.structure["census"]
    total = sum(census["statuses"].values())
    for status, count in census["statuses"].items():
        if status == "infeasible":
            yield (
                f"The MPC is infeasible at {count:,} of {total:,} sampled points. No controller is "
                "trained there, and its moves there mean nothing."
            )
        elif status != "solved":
            yield f"{count:,} of {total:,} policies were not solved ({status}), and are not used."
    yield from census["warnings"]
    if not census["splits"]["unseen"]:
        yield "There are no `unseen` rows, so the errors are likely to be optimistic."
    if system.structure.get("bifurcation", {}).get("points") == []:
        yield "No steady state was found for the bifurcation diagram."
    for name, choice in system.structure["sensors"].items():
        yield from (f"{name}: {line}" for line in choice["warnings"])
    for name, view in system.structure["parametrizations"].items():
        yield from (f"{name}: {line}" for line in view["warnings"])
        yield from (
            f"The embedding {e['name']} of {name} failed. {e['failure']}"
            for e in view["embeddings"]
            if "failure" in e
        )


def _fit_warnings(system: SystemResults) -> Iterator[str]:
    entries: list[Entry | ObserverEntry] = [*system.summary.controllers, *system.summary.observers]
    for entry in entries:
        if entry.failure:
            yield f"{entry.title} failed. {entry.failure}"
        elif not entry.errors:
            yield f"{entry.title} is not scored: every first move is saturated."
        for name, found in entry.maps.items():
            yield from (
                f"{name} ({entry.parametrization}): {line}" for line in found.get("warnings", [])
            )
    yield from (entry.c_note for entry in system.summary.fitted if entry.c_note)


def _loop_warnings(system: SystemResults) -> Iterator[str]:
    mpc, best = system.summary.mpc, system.summary.best
    if mpc is None:
        yield (
            "There is no model, so closed-loop scores, refinement and the studies are skipped. "
            "Controllers are ranked by their first move's error, which does not show stability."
        )
        return
    yield from filter(None, [mpc.note, *[study.get("note") for study in system.studies.values()]])
    if mpc.unsolved:
        yield (
            f"In closed loop the implicit MPC found no solution at {mpc.unsolved:,} of "
            f"{mpc.solves:,} steps, and played its last plan there."
        )
    if diverged := [entry.title for entry in system.summary.ranked if entry.loop.diverged]:
        yield f"These diverged from some starts: {', '.join(diverged)}."
    dropped = best.loop.dropped if best else 0
    if dropped or mpc.redrawn:
        yield (
            f"Of the starts drawn for the noisy runs, {mpc.redrawn:,} were redrawn because the MPC "
            f"has no solution there, and {dropped:,} were dropped because the MPC itself runs away."
        )
    if (
        best
        and (judged := best.verdict).starts
        and (judged.infeasible or judged.unsolved or judged.set_aside)
    ):
        yield (
            f"In the stress test, {judged.infeasible:,} starts were infeasible and the solver "
            f"gave up at {judged.unsolved:,}; these were redrawn. Another {judged.set_aside:,} of "
            f"the {judged.mpc_runs:,} that the MPC ran from were set aside, because the MPC itself "
            "runs away or loses feasibility. No verdict covers such starts."
        )


def rounds(entry: Entry) -> list[Record]:
    """For `auto`: what was wrong before each round, what it did, and the figures after it."""
    found = next((each for each in entry.maps.values() if "rounds" in each), None)
    journal = [Round(**each) for each in found["rounds"]] if found else []
    return [
        {
            "round": f"{k + 1}{', taken' * (found is not None and k == found['chosen'])}",
            "what was wrong": journal[k - 1].trouble or "nothing"
            if k
            else "there was no controller",
            "what was done": "; ".join(each.actions),
            "weights": each.weights,
            "cost_ratio": each.worst("cost_ratio"),
            "worst_cost_ratio": each.worst("worst_cost_ratio"),
            "overstep": each.worst("overstep"),
            "offset": each.worst("offset"),
        }
        for k, each in enumerate(journal)
    ]
