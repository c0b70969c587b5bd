"""The options that all benchmarks have, and checks for the tools that they need."""

import argparse
import contextlib
import importlib.util
import io
import os
import shutil
import sys
import warnings
from collections.abc import Iterable, Iterator

DEBIAN_PACKAGES = {
    "cc": "gcc",
    "git": "git",
    "tar": "tar",
    "arm-none-eabi-gcc": "gcc-arm-none-eabi libnewlib-arm-none-eabi",
    "qemu-system-arm": "qemu-system-arm",
}
INSTALL_DO_MPC = "pip install '.[benchmarks]'"


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    """Returns a parser that has the option `--quick`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help="try the benchmark at a tiny size; all that it writes goes to results/quick/",
    )
    return parser


def chosen(parser: argparse.ArgumentParser, names: list[str], known: Iterable[str]) -> list[str]:
    """Returns the plants named on the command line, or all known ones if none is named."""
    known = list(known)
    if unknown := [name for name in names if name not in known]:
        parser.error(f"there is no plant {', '.join(unknown)}; choose from {', '.join(known)}")
    return names or known


def require_programs(*programs: str) -> None:
    """Exits with a message that names each missing program and its Debian package."""
    if missing := [program for program in programs if shutil.which(program) is None]:
        packages = " ".join(DEBIAN_PACKAGES[program] for program in missing)
        sys.exit(f"This benchmark needs {', '.join(missing)}. On Debian: apt install {packages}")


def require_do_mpc() -> None:
    """Exits with a message if do-mpc is not installed."""
    if importlib.util.find_spec("do_mpc") is None:
        sys.exit(f"This benchmark needs do-mpc: {INSTALL_DO_MPC}")


def has_do_mpc() -> bool:
    """Returns whether do-mpc is installed, and says that it is left out if it is not."""
    if importlib.util.find_spec("do_mpc") is None:
        print(f"do-mpc is not installed, so it is left out: {INSTALL_DO_MPC}", file=sys.stderr)
        return False
    return True


def use_one_core() -> None:
    """Binds this process, and those that it starts from now on, to one core."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hides what do-mpc prints and warns of."""
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        yield
