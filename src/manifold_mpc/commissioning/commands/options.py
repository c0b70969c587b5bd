"""The options that several commands share."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from manifold_mpc.errors import UserError


def add_page_option(parser: argparse.ArgumentParser, default: str) -> None:
    """Adds `--report`, the file of the command's page."""
    parser.add_argument(
        "--report",
        type=Path,
        default=Path(default),
        metavar="FILE",
        help=f"the HTML page to write (default: {default})",
    )


def add_log_options(parser: argparse.ArgumentParser) -> None:
    """Adds the options that say how a log is read."""
    parser.add_argument(
        "--columns",
        action="append",
        default=[],
        metavar="NAME=HEADING,...",
        help="the log's heading for a name, where the two differ",
    )
    parser.add_argument("--sheet", help="the sheet of a workbook")
    parser.add_argument("--decimal-mark", choices=[".", ","], metavar="MARK", help="either . or ,")


def log_options(parsed: argparse.Namespace) -> dict[str, Any]:
    """Returns the options of `add_log_options` as keyword arguments of `read_log`."""
    return {
        "columns": assignments(parsed.columns, "--columns"),
        "sheet": parsed.sheet,
        "decimal_mark": parsed.decimal_mark,
    }


def assignments(words: Sequence[str], option: str) -> dict[str, str]:
    """Reads the words `a=1,b=2` and `c=3` of an option. A comma with no `=` after it is text."""
    found: dict[str, str] = {}
    for word in words:
        name = ""
        for part in word.split(","):
            if name and "=" not in part:
                found[name] += f",{part}"
                continue
            name, _, value = (each.strip() for each in part.partition("="))
            if not (name and value):
                raise UserError(f"{option}: write NAME=VALUE, not {word!r}.")
            if name in found:
                raise UserError(f"{option}: {name} is given twice.")
            found[name] = value
    return found
