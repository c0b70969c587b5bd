"""`manifold-mpc compare`."""

import argparse
from pathlib import Path
from typing import Any

import manifold_mpc
from manifold_mpc.commissioning.commands import options


def add_parser(commands: Any) -> None:
    """Adds the command to the subparsers of `manifold-mpc`."""
    parser = commands.add_parser(
        "compare",
        help="show two results folders or two controllers side by side",
        description="Show the settings that differ, the verdicts side by side, and the responses "
        "from the same initial states.",
    )
    for name in "AB":
        parser.add_argument(name, type=Path, help="a results folder or a controller.npz file")
    options.add_page_option(parser, "compare.html")
    parser.set_defaults(handler=_compare)


def _compare(parsed: argparse.Namespace) -> int:
    print(manifold_mpc.compare(parsed.A, parsed.B, report=parsed.report))
    return 0
