"""`manifold-mpc identify`."""

import argparse
import shlex
from pathlib import Path
from typing import Any

import manifold_mpc
from manifold_mpc.commissioning.commands import options


def add_parser(commands: Any) -> None:
    """Adds the command to the subparsers of `manifold-mpc`."""
    parser = commands.add_parser(
        "identify",
        help="fit the model's constants to logs of the plant",
        description="Fit constants of `define` to logged inputs and measurements, and write them "
        "as a config to lay over yours, with suggested `uncertain` ranges.",
    )
    parser.add_argument("CONFIG", type=Path, help="the config file, with a first guess of each")
    parser.add_argument("LOG", type=Path, nargs="+", help="the inputs and the measurements")
    parser.add_argument(
        "--fit", action="append", required=True, metavar="NAME,...", help="the constants to fit"
    )
    parser.add_argument(
        "--output", type=Path, metavar="FILE", help="the config to write (default: print it)"
    )
    parser.add_argument(
        "--configfile",
        type=Path,
        nargs="+",
        default=[],
        metavar="OVERLAY",
        help="configs to lay over CONFIG, such as the output of an earlier fit",
    )
    parser.add_argument("--system", help="the system, if several have these constants")
    options.add_log_options(parser)
    options.add_page_option(parser, "identify.html")
    parser.set_defaults(handler=_identify)


def _identify(parsed: argparse.Namespace) -> int:
    from manifold_mpc.commissioning.identification.overlay import as_yaml

    result = manifold_mpc.identify(
        [parsed.CONFIG, *parsed.configfile],
        parsed.LOG,
        parsed.fit,
        output=parsed.output,
        system=parsed.system,
        report=parsed.report,
        **options.log_options(parsed),
    )
    print(result)
    if parsed.output:
        overlays = [*parsed.configfile, parsed.output]
        words = shlex.join(map(str, [parsed.CONFIG, "--configfile", *overlays]))
        print(f"To use these constants: manifold-mpc run {words}")
    else:
        print(f"\n{as_yaml(result.config)}", end="")
    return 0
