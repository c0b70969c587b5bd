"""The paper's claims, each with a verdict that follows from a measurement and a fixed rule."""

from functools import partial
from pathlib import Path

import yaml

from manifold_mpc.files import Record
from manifold_mpc.report.measures import MEASURES, Measured
from manifold_mpc.report.negative_controls import negative_control
from manifold_mpc.report.results import Results


def _read(path: Path) -> list[Record]:
    return yaml.safe_load(path.read_text(encoding="utf-8"))


def systems_with_claims(path: Path) -> set[str]:
    """Returns the names of the systems about which the file at `path` has claims."""
    return {claim["system"] for claim in _read(path) if "system" in claim}


def verdict(value: float, holds: float, partly: float) -> str:
    """Says whether a measured value supports a claim.

    Smaller is better if `holds` is below `partly`, and larger is better if it is above.
    """
    sign = 1 if holds < partly else -1
    if sign * value <= sign * holds:
        return "holds"
    return "partly" if sign * value <= sign * partly else "does not hold"


def evaluate_claims(results: Results, path: Path) -> list[Record]:
    """Returns a table row for each claim in the file at `path` whose system has run."""
    rows = []
    for claim in _read(path):
        measured: Measured
        if "system" not in claim and results.toy:
            measured = results.toy["error"], f"1 - R² = {results.toy['error']:.2g}"
            control: Measured = results.toy["control"], ""
        elif (
            system := results.systems.get(claim.get("system", ""))
        ) and "controls" in system.structure:
            measure = partial(MEASURES[claim["measure"]], **claim.get("with", {}))
            corrupted = negative_control(claim["control"], system)
            measured = measure(system)
            control = measure(corrupted) if corrupted else None
        else:
            continue
        rows.append(_row(claim, measured, control))
    return rows


def _row(claim: Record, measured: Measured, control: Measured) -> Record:
    holds, partly = claim["holds"], claim["partly"]
    sign = "≤" if holds < partly else "≥"
    name = claim["control"].replace("_", " ")
    outcome = verdict(measured[0], holds, partly) if measured else "not tested"
    fails = control is not None and verdict(control[0], holds, partly) == "does not hold"
    shown = "none"
    if control:
        shown = f"{name}: {control[0]:.3g}{'' if fails else ', which does not fail'}"
    return {
        "system": claim.get("system", ""),
        "claim": claim["claim"],
        "measured": measured[1] if measured else "this config does not run it",
        "rule": f"{claim['quantity']} {sign} {holds:g}; partly if {sign} {partly:g}",
        "verdict": outcome if fails or outcome == "does not hold" else "not tested",
        "control": shown if measured else "",
    }
