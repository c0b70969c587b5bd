"""The paper's claims, each with a verdict that follows from a measurement and a fixed rule."""

from pathlib import Path

import yaml

from manifold_mpc.files import Record
from manifold_mpc.report.measures import MEASURES, Measured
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


def judge(results: Results, path: Path) -> list[Record]:
    """Claims about systems that did not run are left out."""
    rows = []
    for claim in _read(path):
        measured: Measured
        if "system" not in claim and results.toy:
            measured = results.toy["error"], f"1 - R² = {results.toy['error']:.2g}"
        elif claim.get("system") in results.systems:
            system = results.systems[claim["system"]]
            measured = MEASURES[claim["measure"]](system, **claim.get("with", {}))
        else:
            continue
        holds, partly = claim["holds"], claim["partly"]
        sign = "≤" if holds < partly else "≥"
        rows.append(
            {
                "system": claim.get("system", ""),
                "claim": claim["claim"],
                "measured": measured[1] if measured else "this config does not run it",
                "rule": f"{claim['quantity']} {sign} {holds:g}; partly if {sign} {partly:g}",
                "verdict": verdict(measured[0], holds, partly) if measured else "not tested",
            }
        )
    return rows
