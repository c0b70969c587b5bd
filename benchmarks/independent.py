"""Checks an exported controller against an MPC and a plant that share no code with the product.

The exit code is 1 if the controller misses the default goal. Runs are noise-free, and last 80 steps
or, up to 240, until the MPC has settled.

Cost ratio: a run's cost J is the sum of its stage costs, step weights and slack penalties, and the
    terminal cost at its end. The ratio is 1 + sum(J - J_mpc) / sum(J_mpc - floor), where the floor
    counts every step as the cheapest of the MPC's run. That is J / J_mpc for a cost that is zero at
    the steady state. A run that violates a constraint earns no saving. For a single run the divisor
    is at least a thousandth of its mean.
Constraint violation: what goes beyond the MPC's own, as a share of the constraint's size. A soft
    constraint counts where the MPC satisfies it, and a `last` one at the end of the run.
Ends where the MPC ends: within 1% of each state's range, angles up to whole turns, and within the
    states' hard bounds throughout.

The MPC is solved locally. Where the controller is cheaper, the ratio may flatter it, so those runs
are counted. The system must be complete in its file, with no `python` and no history.
"""

import argparse
import sys
from pathlib import Path

from support import ROOT
from support.command_line import require_programs

from audit.check import ASKED, FURTHER, SAMPLE_SIZE, Audit
from audit.scores import VIOLATION
from audit.violation_count import count_violations


def add_check_options(parser: argparse.ArgumentParser) -> None:
    """Adds the options for the size of the check, and for its cache."""
    for flag, default, meaning in (
        ("--starts", SAMPLE_SIZE, "initial states from which the controller and the MPC run"),
        ("--further", FURTHER, "initial states from which the controller runs alone"),
        ("--asked", ASKED, "how many of those with a constraint violation the MPC runs from"),
    ):
        parser.add_argument(flag, type=int, default=default, help=meaning)
    parser.add_argument(
        "--cache", type=Path, default=ROOT / "results/independent", help="keeps the MPC's runs"
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config", type=Path)
    parser.add_argument("system")
    parser.add_argument("folder", type=Path, help="holds controller.c and controller.h")
    parser.add_argument("--parametrization", default="alpha")
    parser.add_argument(
        "--count-violations",
        type=int,
        metavar="N",
        help="only count the initial states, of N, from which the controller violates a hard "
        "constraint that the MPC keeps",
    )
    parser.add_argument(
        "--tolerance", type=float, default=VIOLATION, help="of that count, in a constraint's size"
    )
    add_check_options(parser)
    options = parser.parse_args()
    require_programs("cc")
    try:
        audit = Audit(options.config, options.system, options.cache)
        controller = audit.compiled(options.folder, options.parametrization)
        if count := options.count_violations:
            found = count_violations(
                audit, controller, count=count, asked=options.asked, tolerance=options.tolerance
            )
            print(found)
            return 0 if found.is_clean else 1
        findings = audit.check(
            controller, sample_size=options.starts, further=options.further, asked=options.asked
        )
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print(findings)
    return 1 if findings.faults() else 0


if __name__ == "__main__":
    sys.exit(main())
