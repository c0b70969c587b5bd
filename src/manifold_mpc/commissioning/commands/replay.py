"""`manifold-mpc replay`."""

import argparse
from pathlib import Path
from typing import Any

import manifold_mpc
from manifold_mpc.commissioning.commands import options


def add_parser(commands: Any) -> None:
    """Adds the command to the subparsers of `manifold-mpc`."""
    parser = commands.add_parser(
        "replay",
        help="check a machine's log against a saved controller",
        description="Run a saved controller along a machine's log, and say whether the machine "
        "applied its inputs, whether it stayed within what was validated, and whether the model "
        "still fits. The exit status is 0 if all three hold, and 3 otherwise.",
    )
    parser.add_argument("CONTROLLER", type=Path, help="the controller.npz file")
    parser.add_argument("LOG", type=Path, help="the measurements, references and applied inputs")
    for flag, meaning in (
        ("--tune", "the value of a tunable constant, in place of a column or its default"),
        ("--set", "the value of a reference or parameter that was constant, in place of a column"),
    ):
        parser.add_argument(
            flag, action="append", default=[], metavar="NAME=VALUE,...", help=meaning
        )
    options.add_log_options(parser)
    options.add_page_option(parser, "replay.html")
    parser.set_defaults(handler=_replay)


def _replay(parsed: argparse.Namespace) -> int:
    constants: dict[str, Any] = options.assignments(parsed.set, "--set")
    tune: dict[str, Any] = options.assignments(parsed.tune, "--tune")
    result = manifold_mpc.replay(
        parsed.CONTROLLER,
        parsed.LOG,
        tune=tune,
        constants=constants,
        report=parsed.report,
        **options.log_options(parsed),
    )
    print(result)
    return 0 if result.holds else 3
