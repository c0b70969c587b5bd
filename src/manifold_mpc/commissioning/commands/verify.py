"""`manifold-mpc verify`."""

import argparse
import logging
from pathlib import Path
from typing import Any

import manifold_mpc
from manifold_mpc.commissioning.commands import options
from manifold_mpc.progress import log


def add_parser(commands: Any) -> None:
    """Adds the command to the subparsers of `manifold-mpc`."""
    parser = commands.add_parser(
        "verify",
        help="validate a saved controller again, without training it",
        description="Validate a saved controller with another seed or goal, or against another "
        "plant. The controller and its estimator stay as they were saved.",
    )
    parser.add_argument("CONTROLLER", type=Path, help="the controller.npz file")
    parser.add_argument(
        "CONFIG",
        type=Path,
        nargs="*",
        help="a whole config, or changes to what the controller's file holds",
    )
    parser.add_argument("--seed", type=int, help="the seed, in place of the config's")
    parser.add_argument(
        "--require-pass", action="store_true", help="exit with status 3 unless it passes"
    )
    options.add_page_option(parser, "verify.html")
    parser.set_defaults(handler=_verify)


def _verify(parsed: argparse.Namespace) -> int:
    log.addHandler(progress := logging.StreamHandler())
    log.setLevel(logging.INFO)
    try:
        result = manifold_mpc.verify(
            parsed.CONTROLLER, parsed.CONFIG, seed=parsed.seed, report=parsed.report
        )
    finally:
        log.removeHandler(progress)
        log.setLevel(logging.NOTSET)
    print(result)
    return 3 if parsed.require_pass and result.verdict != "pass" else 0
