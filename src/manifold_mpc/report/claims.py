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
    return {claim["system"] for claim in _read(path) if "system" in claim}


def verdict(value: float, holds: float, partly: float) -> str:
    """Smaller is better if `holds` is below `partly`, and larger if it is above."""
    sign = 1 if holds < partly else -1
    if sign * value <= sign * holds:
        return "holds"
    return "partly" if sign * value <= sign * partly else "does not hold"


def evaluate_claims(results: Results, path: Path) -> list[Record]:
    """Claims about systems that did not run are left out."""
    rows = []
    for claim in _read(path):
        measured: Measured
        if "system" not in claim and results.toy:
            measured = results.toy["error"], f"1 - R² = {results.toy['error']:.2g}"
            against: Measured = results.toy["control"], ""
        elif (
            system := results.systems.get(claim.get("system", ""))
        ) and "controls" in system.structure:
            measure = partial(MEASURES[claim["measure"]], **claim.get("with", {}))
            spoilt = negative_control(claim["control"], system)
            measured, against = measure(system), measure(spoilt) if spoilt else None
        else:
            continue
        rows.append(_row(claim, measured, against))
    return rows


def _row(claim: Record, measured: Measured, against: Measured) -> Record:
    holds, partly = claim["holds"], claim["partly"]
    sign, name = "≤" if holds < partly else "≥", claim["control"].replace("_", " ")
    outcome = verdict(measured[0], holds, partly) if measured else "not tested"
    fails = against is not None and verdict(against[0], holds, partly) == "does not hold"
    shown = (
        f"{name}: {against[0]:.3g}{', which does not fail' * (not fails)}" if against else "none"
    )
    return {
        "system": claim.get("system", ""),
        "claim": claim["claim"],
        "measured": measured[1] if measured else "this config does not run it",
        "rule": f"{claim['quantity']} {sign} {holds:g}; partly if {sign} {partly:g}",
        "verdict": outcome if fails or outcome == "does not hold" else "not tested",
        "control": shown if measured else "",
    }
