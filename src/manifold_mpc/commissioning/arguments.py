"""The arguments that `verify`, `replay` and `compare` have in common."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from manifold_mpc.errors import UserError
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.storage import load_as

PathLike = str | os.PathLike[str]
ControllerLike = Controller | PathLike


def opened(source: ControllerLike) -> Controller:
    """Returns a controller, which is loaded if `source` is its file."""
    if isinstance(source, Controller):
        return source
    if not Path(source).is_file():
        raise UserError(f"there is no file {os.fspath(source)}. Name a controller.npz.")
    try:
        return load_as(Controller, Path(source))
    except OSError as error:
        raise UserError(f"cannot read {os.fspath(source)}: {error.strerror}") from None


def described(source: ControllerLike, controller: Controller) -> str:
    """Returns the start of a sentence that names a controller by its file and its identifier."""
    file = "" if isinstance(source, Controller) else f" `{os.fspath(source)}`"
    identifier = f" with the identifier `{controller.identifier}`" if controller.identifier else ""
    return f"The controller{file}{identifier}"


def finite(values: Mapping[str, Any], option: str) -> dict[str, float]:
    """Returns the values of an option as floats, or raises UserError."""
    numbers = {}
    for name, value in values.items():
        try:
            numbers[name] = float(value)
        except (TypeError, ValueError):
            numbers[name] = math.nan
        if not math.isfinite(numbers[name]):
            raise UserError(f"{option}: {name} must be a finite number, not {value!r}.")
    return numbers


def page_path(report: PathLike | None, *inputs: object) -> Path | None:
    """Returns the path of a page, after checking that it would replace none of the `inputs`."""
    if report is None:
        return None
    files = [Path(each).resolve() for each in inputs if isinstance(each, str | os.PathLike)]
    if Path(report).resolve() in files or Path(report).is_dir():
        raise UserError(f"the page cannot be written to {report}. Name a new .html file.")
    return Path(report)
