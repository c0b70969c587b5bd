"""What the results mean, in sentences: warnings, the rounds of `auto`, the manifold's use."""

from collections.abc import Iterator

import numpy as np

from manifold_mpc.files import Record
from manifold_mpc.report.results import SystemResults
from manifold_mpc.scoring.results import Entry, ObserverEntry
from manifold_mpc.training.auto.records import Round
from manifold_mpc.validation.metrics.verdict import Verdict, percent

_CLEAR = 1.25  # a smaller ratio of errors is within what another seed gives
_DISAGREEMENTS = {
    "tie": "For {} it finds another optimum of the same cost.",
    "worse_optimum": "For {} it confirms the policy, but finds a worse optimum or none by itself.",
    "better_optimum": "For {} it finds a better local optimum.",
    "error": "For {} it finds that the policy is not optimal or not feasible.",
    "inconclusive": "For {} it does not converge.",
}


def manifold_gains(system: SystemResults) -> list[Record]:
    """Compares each controller that uses an embedding with its counterpart that does not.

    The counterpart has the same settings or, for an encoder and decoder, fits the encoder's
    regressor directly from x* to the policy.
    """

    def are_counterparts(a: Entry, b: Entry) -> bool:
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
        for b in (entry for entry in fitted if are_counterparts(a, entry)):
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
        ratio = float(np.exp(np.log(own / direct).mean()))
        outcome = "no clear difference"
        if ratio < 1 / _CLEAR and (own < direct).all():
            outcome = "helped"
        elif ratio > _CLEAR and (own > direct).all():
            outcome = "hurt"
        names = ("controller", "counterpart", "parametrization", "policies", "dimension")
        errors = {"mse": np.median(own), "counterpart_mse": np.median(direct), "ratio": ratio}
        rows.append(
            dict(zip(names, key, strict=True))
            | errors
            | {"repeats": len(pairs), "outcome": outcome}
        )
    return rows


def manifold_verdict(gains: list[Record]) -> str:
    """Says in a sentence or two whether the manifold helped, from the rows of `manifold_gains`."""
    if not gains:
        return "Not tested: no fitted controller has a counterpart without the manifold."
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
    doubt = " One seed cannot settle it: set `run.repeats`." if helped and one_seed else ""
    noun = "comparison" if len(gains) == 1 else "comparisons"
    return f"{answer}. With the manifold, the error is {found} of {len(gains)} {noun}.{doubt}"


def guarantee(row: Record) -> str:
    """States the statistical guarantee of one row of the table `guarantees`."""
    bound = percent(row["lower_bound"])
    return (
        f"With {100 * row['confidence']:g}% confidence, {row['controller']} "
        f"({row['parametrization']}) meets all hard constraints and stays within "
        f"{100 * row['margin']:g}% of the MPC's cost from at least {bound} of the feasible initial "
        "states in the `sample` ranges. "
        f"It did so in {row['successes']} of {row['starts']} independent runs."
    )


def solver_agreement(system: SystemResults) -> str | None:
    """Says how well IPOPT agrees with a sample of the policies. Imported ones are not checked."""
    check = system.structure["census"].get("cross_check")
    if not (check and check["sampled"]):
        return None
    counts = check["findings"]
    proven = check.get("proven")  # None unless there are discrete inputs
    how = "from a cold start"
    if proven is not None:
        how = "with the discrete inputs fixed at their values and at some others"
    sentences = [
        f"As a check on the policies from {check['solver']}, IPOPT solved {check['sampled']:,} of "
        f"the {check['policies']:,} again {how}. It agrees on {counts['agrees']:,}."
    ]
    if proven is not None:
        sentences.insert(0, f"The optima of the MPC are {'' if proven else 'not '}proven.")
    sentences += [text.format(counts[key]) for key, text in _DISAGREEMENTS.items() if counts[key]]
    if check["max_cost_difference"] is not None:
        sentences.append(
            "At the same optimum, the largest relative difference in the cost is "
            f"{check['max_cost_difference']:.1e}, and the largest in the first control input is "
            f"{check['max_input_difference']:.1e} of its range."
        )
    return " ".join(sentences)


def warnings(system: SystemResults) -> list[str]:
    """Returns the warnings about a system's data, fits and closed loops, each one once."""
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
                "trained there, so do not rely on its control inputs at such states."
            )
        elif status != "solved":
            yield f"{count:,} of {total:,} policies were not solved ({status}), and are not used."
    yield from census["warnings"]
    if not census["splits"]["unseen"]:
        yield "There is no `unseen` data, so the regression errors are likely to be optimistic."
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
            yield f"{entry.title} is not scored: every first control input is saturated."
        for name, found in entry.maps.items():
            yield from (
                f"{name} ({entry.parametrization}): {line}" for line in found.get("warnings", [])
            )
    yield from (entry.c_note for entry in system.summary.fitted if entry.c_note)


def _loop_warnings(system: SystemResults) -> Iterator[str]:
    mpc, best = system.summary.mpc, system.summary.best
    if mpc is None:
        yield (
            "There is no model, so nothing is simulated in closed loop. Controllers are ranked by "
            "the error of their first control input, which says nothing about stability."
        )
        return
    yield from filter(None, [mpc.note, *[study.get("note") for study in system.studies.values()]])
    if mpc.unsolved:
        yield (
            f"In closed loop, the MPC found no solution at {mpc.unsolved:,} of "
            f"{mpc.solves:,} steps, and applied the next input of its last solution there."
        )
    if diverged := [entry.title for entry in system.summary.ranked if entry.loop.diverged]:
        yield f"These controllers diverged in some runs with noise: {', '.join(diverged)}."
    dropped = best.loop.dropped if best else 0
    if dropped or mpc.redrawn:
        yield (
            f"Of the initial states for the runs with noise, {mpc.redrawn:,} were replaced because "
            f"the MPC has no solution there, and {dropped:,} were left out because the MPC itself "
            "diverges from them."
        )
    if best:
        yield from _uncovered_initial_states(best.verdict)


def _uncovered_initial_states(verdict: Verdict) -> Iterator[str]:
    parts = []
    if verdict.infeasible:
        parts.append(f"{verdict.infeasible:,} at which the MPC is infeasible")
    if verdict.unsolved:
        parts.append(f"{verdict.unsolved:,} at which the solver did not converge")
    if verdict.set_aside:
        parts.append(
            f"{verdict.set_aside:,} from which the MPC itself diverges or becomes infeasible (of "
            f"the {verdict.mpc_runs:,} that it was simulated from)"
        )
    if parts:
        yield (
            f"Validation left out some initial states: {', and '.join(parts)}. The verdict does "
            "not cover such states."
        )


def rounds(entry: Entry) -> list[Record]:
    """Returns a row for each round of `auto`: what it had to mend, what it did, and the result."""
    found = next((each for each in entry.maps.values() if "rounds" in each), None)
    if found is None:
        return []
    rows = []
    problem = "there was no controller yet"
    for index, each in enumerate(Round(**record) for record in found["rounds"]):
        rows.append(
            {
                "round": f"{index + 1}, chosen" if index == found["chosen"] else f"{index + 1}",
                "problem": problem,
                "actions": "; ".join(each.actions),
                "weights": each.weights,
            }
            | {
                key: each.worst(key)
                for key in ("cost_ratio", "worst_cost_ratio", "overstep", "offset")
            }
        )
        problem = each.faults_in_words or "none"
    return rows
