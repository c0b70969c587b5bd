"""Checks `auto` and do-mpc's network on examples/plants, by the method of independent.py.

It first runs each example, unless its results are up to date. The exit code is 1 if a `pass` is
refuted, and otherwise 2 if a workflow failed or a controller could not be checked.
"""

import argparse
import subprocess
import sys

from support import ROOT, do_mpc_network
from support.command_line import argument_parser, chosen, has_do_mpc, require_programs
from support.records import QUICK_FOLDER, Row, csv_file, record
from support.workflows import AUTO, WorkflowFailed, build, read_table

from audit.check import Audit, Findings
from independent import add_check_options

REFUTED, INCOMPLETE = 1, 2


def figures(findings: Findings) -> Row:
    """Returns the cells of one controller's row."""
    return {
        "cost_ratio": f"{findings.cost_ratio:.4f}",
        "worst_cost_ratio": f"{findings.worst_ratio:.3f}",
        "violating_runs": findings.violating,
    }


def check(plant: str, options: argparse.Namespace) -> list[Row]:
    """Builds and checks one plant's controllers, prints the findings, and returns the rows."""
    config = f"examples/plants/{plant}.yaml"
    results = build(config, quick=options.quick)
    audit = Audit(ROOT / config, plant, options.cache)
    controllers = {"`auto`": audit.compiled((results / plant / "alpha" / AUTO).parent)}
    verdicts = {"`auto`": read_table(results, "verdicts").iloc[0]["verdict"]}
    if has_do_mpc():
        controllers["do-mpc"] = do_mpc_network.trained(
            audit.problem, results / plant / "policies.csv", options.cache, options.epochs
        )
    rows = []
    for name, controller in controllers.items():
        findings = audit.check(
            controller, sample_size=options.starts, further=options.further, asked=options.asked
        )
        print(f"\n{plant}, {name}\n{findings}")
        verdict, refuted = verdicts.get(name, ""), ""
        if verdict == "pass":
            refuted = "yes" if findings.faults() else "no"
        row = {"plant": plant, "controller": name, "verdict": verdict}
        rows.append(row | figures(findings) | {"pass_refuted": refuted})
    return rows


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("plants", nargs="*", metavar="PLANT", help="default: every plant")
    parser.add_argument("--epochs", type=int, default=do_mpc_network.EPOCHS, help="for do-mpc")
    add_check_options(parser)
    if parser.parse_args().quick:
        parser.set_defaults(starts=1, further=5, asked=1, epochs=2, cache=QUICK_FOLDER / "cache")
    options = parser.parse_args()
    known = sorted(file.stem for file in (ROOT / "examples/plants").glob("*.yaml"))
    plants = chosen(parser, options.plants, known)
    require_programs("cc")
    exit_codes = set()
    for plant in plants:
        try:
            rows = check(plant, options)
        except (WorkflowFailed, OSError, ValueError, subprocess.CalledProcessError) as error:
            print(f"{plant} is not checked: {error}", file=sys.stderr)
            exit_codes.add(INCOMPLETE)
            continue
        record(csv_file("plants", quick=options.quick), rows, key=["plant"])
        if any(row["pass_refuted"] == "yes" for row in rows):
            exit_codes.add(REFUTED)
    return min(exit_codes, default=0)


if __name__ == "__main__":
    sys.exit(main())
