"""What one side of a comparison holds: a controller, or the controllers of a results folder."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from manifold_mpc.commissioning.arguments import ControllerLike, opened
from manifold_mpc.commissioning.settings import system_name
from manifold_mpc.errors import UserError
from manifold_mpc.runtime.controller import Controller

_NAMES = ["system", "parametrization", "controller"]


@dataclass(frozen=True)
class Saved:
    """A controller, and where it came from."""

    controller: Controller
    file: Path | None
    title: str


def controllers_in(source: ControllerLike) -> dict[str, list[Saved]]:
    """Returns the controllers of each system, the best one first."""
    if isinstance(source, Controller) or not Path(source).is_dir():
        if not (isinstance(source, Controller) or Path(source).exists()):
            raise UserError(f"there is no {source}. Name a results folder or a controller.npz.")
        controller = opened(source)
        file = None if isinstance(source, Controller) else Path(source)
        title = str(controller.settings.get("name", "controller"))
        return {system_name(controller): [Saved(controller, file, title)]}
    if (file := Path(source, "controller.npz")).is_file():
        return controllers_in(file)
    found: dict[str, list[Saved]] = {}
    for system, view, name in _ranked(Path(source)):
        file = Path(source, system, view, "controllers", name, "controller.npz")
        found.setdefault(system, []).append(Saved(opened(file), file, f"{name} on {view}"))
    return found


def _ranked(folder: Path) -> list[list[str]]:
    """Reads the fitted controllers from the run's table, since others may be left from before."""
    file = folder / "tables" / "controllers.csv"
    if not file.is_file():
        raise UserError(f"{folder} is not the results folder of a finished run: it lacks {file}.")
    try:
        table = pd.read_csv(file, dtype=str, keep_default_na=False)
        table = table[table["status"] == "fitted"]
        ranks = pd.to_numeric(table["rank"], errors="coerce").fillna(len(table))
        rows: list[list[str]] = (
            table.loc[ranks.sort_values(kind="stable").index, _NAMES].to_numpy().tolist()
        )
    except (KeyError, ValueError) as error:
        raise UserError(f"{file} is damaged ({type(error).__name__}: {error}).") from None
    if not rows:
        raise UserError(f"{folder} holds no controller, since none could be fitted.")
    return rows


def paired(first: dict[str, list[Saved]], second: dict[str, list[Saved]]) -> list[tuple[str, str]]:
    """Returns the systems to compare: those of the same name, or the only one of each side."""
    if common := [(name, name) for name in first if name in second]:
        return common
    if len(first) == len(second) == 1:
        return list(zip(first, second, strict=True))
    raise UserError(
        f"A has the systems {', '.join(first)}, and B has {', '.join(second)}. As none is in "
        "both, name two controller.npz files."
    )
