"""Explicit model predictive control through the manifold of its policies.

The public names are those below and those of `manifold_mpc.online`. This module imports NumPy only.
"""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from manifold_mpc import platforms
from manifold_mpc.runtime.controller import Controller, Observer
from manifold_mpc.runtime.storage import load
from manifold_mpc.version import __version__

if TYPE_CHECKING:
    from manifold_mpc.api.result import Result
    from manifold_mpc.commissioning.comparison.outcome import SideBySide
    from manifold_mpc.commissioning.identification.result import Identification
    from manifold_mpc.commissioning.replay.outcome import Replay
    from manifold_mpc.commissioning.verification.outcome import Verification

__all__ = [
    "Controller",
    "Observer",
    "__version__",
    "compare",
    "identify",
    "load",
    "replay",
    "run",
    "verify",
]


def run(
    config: str | os.PathLike[str] | Mapping[str, Any],
    results: str | os.PathLike[str] | None = None,
    cores: int | None = None,
) -> "Result":
    """Solves the MPC offline, trains the controllers and validates them.

    A controller that misses its goal raises no exception. Check its `verdict`.

    Parameters
    ----------
    config : path or dict
        A config file, or a dictionary of the same shape. The dictionary may hold a CasADi, do-mpc,
        python-control or SciPy model.
    results : path, optional
        The output folder, in place of the config's `results`.
    cores : int, optional
        The number of processor cores to use. By default all are used.

    Returns
    -------
    Result
        The controllers, the result tables and the path of the report.

    Raises
    ------
    ValueError
        If the config has a mistake.
    RuntimeError
        If a job of the workflow fails.
    """
    platforms.require_posix("`manifold_mpc.run`")
    from manifold_mpc.api import running

    return running.run(config, results, cores)


def identify(
    config: str | os.PathLike[str] | Mapping[str, Any] | Sequence[Any],
    logs: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    fit: str | Sequence[str],
    *,
    output: str | os.PathLike[str] | None = None,
    system: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal_mark: str | None = None,
    report: str | os.PathLike[str] | None = None,
) -> "Identification":
    """Fits constants of `define` to logged inputs and measurements.

    Parameters
    ----------
    config : path, dict or list of those
        A config file, or a dictionary of the same shape. Its constants are the first guess. In a
        list, each config is laid over those before it.
    logs : path or list of paths
        Tables with a row for each sample: the inputs, the measurements and any measured parameters.
    fit : str or list of str
        The constants to fit, as a list or separated by commas.
    output : path, optional
        The config to write, which is to be laid over `config`. By default none is written.
    system : str, optional
        The system, if several have these constants.
    columns : dict, optional
        The logs' heading for a name, or for `time`, where the two differ.
    sheet : str, optional
        The sheet of a workbook.
    decimal_mark : str, optional
        "." or ",", where the logs' numbers leave that open.
    report : path, optional
        The HTML page to write. By default none is written.

    Returns
    -------
    Identification
        The constants with their confidence intervals, and the scores on held-out data.

    Raises
    ------
    ValueError
        If the config has a mistake, a log cannot be read, or a constant cannot be fitted.
    """
    from manifold_mpc.api.identification import identify_from

    return identify_from(
        config,
        logs,
        fit,
        system,
        targets={"output": output, "report": report},
        log_options={"columns": columns, "sheet": sheet, "decimal_mark": decimal_mark},
    )


def replay(
    controller: Controller | str | os.PathLike[str],
    log: str | os.PathLike[str],
    *,
    tune: Mapping[str, float] | None = None,
    constants: Mapping[str, float] | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal_mark: str | None = None,
    report: str | os.PathLike[str] | None = None,
) -> "Replay":
    """Runs a saved controller along a machine's log, and checks the machine against it.

    Parameters
    ----------
    controller : Controller or path
        The controller, or its `controller.npz`.
    log : path
        A table with a row for each sample: the measurements, references and applied inputs.
    tune : dict, optional
        The value of each tunable constant, in place of its column or its default.
    constants : dict, optional
        The value of each reference or parameter that was constant, in place of its column.
    columns : dict, optional
        The log's heading for a name, or for `time`, where the two differ.
    sheet : str, optional
        The sheet of a workbook.
    decimal_mark : str, optional
        "." or ",", where the log's numbers leave that open.
    report : path, optional
        The HTML page to write. By default none is written.

    Returns
    -------
    Replay
        Whether the machine applied the controller's inputs, whether it stayed within what was
        validated, and whether the model still fits.

    Raises
    ------
    ValueError
        If the controller or the log cannot be read, or if they do not belong together.
    """
    from manifold_mpc.commissioning.replay import outcome

    return outcome.replay(
        controller,
        log,
        tune=tune or {},
        constants=constants or {},
        report=report,
        columns=columns,
        sheet=sheet,
        decimal_mark=decimal_mark,
    )


def verify(
    controller: Controller | str | os.PathLike[str],
    config: str | os.PathLike[str] | Mapping[str, Any] | Sequence[Any] | None = None,
    *,
    seed: int | None = None,
    report: str | os.PathLike[str] | None = None,
) -> "Verification":
    """Validates a saved controller without training it. It and its estimator stay as they are.

    A controller that misses its goal raises no exception. Check the result's `verdict`.

    Parameters
    ----------
    controller : Controller or path
        The controller, or its `controller.npz`.
    config : path, dict, or list of those, optional
        A whole config, or changes to the system that the controller's file holds.
    seed : int, optional
        The seed, in place of the config's or that of the training.
    report : path, optional
        The HTML page to write. By default none is written.

    Returns
    -------
    Verification
        The verdict, with its reason and its figures.

    Raises
    ------
    ValueError
        If the config has a mistake or contradicts the controller, or if the plant is not known.
    """
    platforms.require_posix("`manifold_mpc.verify`")
    from manifold_mpc.api.verification import verify_with

    return verify_with(controller, config, seed, report)


def compare(
    a: Controller | str | os.PathLike[str],
    b: Controller | str | os.PathLike[str],
    *,
    report: str | os.PathLike[str] | None = None,
) -> "SideBySide":
    """Compares two results folders or two controllers.

    Parameters
    ----------
    a, b : Controller or path
        A controller, its `controller.npz`, or a results folder.
    report : path, optional
        The HTML page to write. By default none is written.

    Returns
    -------
    SideBySide
        The settings that differ, the verdicts, and the responses from the same initial states.

    Raises
    ------
    ValueError
        If one of the two cannot be read, or if two folders have no system in common.
    """
    from manifold_mpc.commissioning.comparison import outcome

    return outcome.compare(a, b, report)
