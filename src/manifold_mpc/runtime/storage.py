"""controller.npz and observer.npz: plain arrays, and JSON under the key `meta`."""

import os
from collections.abc import Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from manifold_mpc.errors import FitError, UserError
from manifold_mpc.files import Record, read_arrays, write_arrays
from manifold_mpc.runtime.controller import Controller, Observer
from manifold_mpc.runtime.distribution import InDistributionTest
from manifold_mpc.runtime.estimation.estimator import Estimator
from manifold_mpc.runtime.expressions.tape import FIRST_OF_FORMAT_5
from manifold_mpc.runtime.identifier import identifier_of
from manifold_mpc.runtime.input_set import InputSet
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.layers import Layer, apply, pack, unpack
from manifold_mpc.runtime.memory import Memory
from manifold_mpc.runtime.projection import FeasibleSet
from manifold_mpc.version import __version__

FORMAT_VERSION = 6  # a file is written in the oldest format that holds it
Loaded = TypeVar("Loaded", Controller, Observer)


def save(
    path: Path,
    kind: str,
    layers: Sequence[Layer],
    interface: Interface,
    settings: Record,
    feasible: FeasibleSet | None = None,
    input_set: InputSet | None = None,
    estimator: Estimator | None = None,
    nearness: InDistributionTest | None = None,
) -> None:
    """Writes a controller or an observer, in the oldest format that can hold it."""
    kinds, arrays = pack(layers)
    meta, limits = interface.pack()
    tapes = [tape.operations for tape in estimator.tapes] if estimator else []
    tapes += [input_set.tape] if input_set else []
    new_operations = any((tape[:, 0] >= FIRST_OF_FORMAT_5).any() for tape in tapes)
    needs_format = {
        1: True,
        2: input_set is not None,
        3: estimator is not None or interface.turns is not None,
        4: nearness is not None,
        5: new_operations,
        6: interface.calibrated_region is not None
        or interface.tuning is not None
        or interface.values is not None
        or not {"Gate", "Predictor"}.isdisjoint(kinds)
        or (estimator is not None and estimator.reports_faults),
    }
    meta |= {
        "format_version": max(version for version, needed in needs_format.items() if needed),
        "release": __version__,
        "kind": kind,
        "layers": kinds,
        "settings": settings,
    }
    arrays |= {f"moves_{k}": v for k, v in asdict(input_set).items()} if input_set else {}
    arrays |= {f"near_{k}": v for k, v in asdict(nearness).items()} if nearness else {}
    if estimator:
        meta["estimator"], more = estimator.pack()
        arrays |= more
    constraints = {f"feasible_{k}": v for k, v in asdict(feasible).items()} if feasible else {}
    write_arrays(path, meta, arrays | limits | constraints)


def save_failure(path: Path, reason: str) -> None:
    """Writes a file in place of what could not be fitted. Loading it raises the reason."""
    write_arrays(path, {"format_version": 1, "failure": reason}, {})


def load(path: str | os.PathLike[str]) -> Controller | Observer:
    """Opens a saved controller or observer. It needs only NumPy, and runs no code from the file.

    Parameters
    ----------
    path : str or path-like
        A `controller.npz` or an `observer.npz`, from this release or an earlier one.

    Returns
    -------
    Controller or Observer
        Whichever the file holds.

    Raises
    ------
    FileNotFoundError
        If there is no such file.
    ValueError
        If the file is damaged, is from a later release, or stands for a fit that failed.
    """
    path = Path(path)
    try:
        meta, arrays = read_arrays(path)
        if meta["format_version"] > FORMAT_VERSION:
            raise UserError(
                f"{path} has format version {meta['format_version']}, newer than the "
                f"{FORMAT_VERSION} that this release reads. Upgrade manifold-mpc."
            )
        if "failure" in meta:
            raise FitError(f"{path} is empty, as its fit failed: {meta['failure']}")
        return _build(meta, arrays)
    except (UserError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # zipfile, zlib, JSON and NumPy each report damage in their own way
        cause = "no arrays" if "pickle" in str(error) else f"{type(error).__name__}: {error}"
        raise UserError(f"{path} is damaged, or not a manifold-mpc file ({cause}).") from None


def load_as(kind: type[Loaded], path: Path) -> Loaded:
    """Opens a file that must hold a `kind`, and raises UserError if it holds the other."""
    if not isinstance(loaded := load(path), kind):
        raise UserError(f"{path} does not hold a {kind.__name__.lower()}.")
    return loaded


def _build(meta: Record, arrays: dict[str, np.ndarray]) -> Controller | Observer:
    """Builds what a file holds, and tries it once so that damage shows now."""
    identifier = identifier_of(meta, arrays)  # before any default is filled in
    problem = meta["settings"].get("problem", {})
    meta.setdefault("signals", sum(len(problem.get(k, ())) for k in ("references", "parameters")))
    layers = unpack(meta["layers"], arrays)
    interface = Interface.unpack(meta, arrays)
    n_x, n_u = len(interface.variables), len(interface.inputs)
    limits = np.array([interface.low, interface.high, interface.max_step])
    if limits.shape != (3, n_u) or interface.region.shape != (2, n_x) or np.isnan(limits).any():
        raise ValueError("its input constraints do not fit its variables")
    if interface.status_region.shape != (2, n_x) or np.isnan(interface.status_region).any():
        raise ValueError("its region does not fit its variables")
    if interface.values and not (
        len(interface.values) == n_u
        and all(len(each) > 1 and (np.diff(each) > 0).all() for each in interface.values if each)
    ):
        raise ValueError("the values of its discrete inputs do not fit its variables")
    policy_size = interface.horizon * n_u
    n_in, n_out = {"controller": (n_x, policy_size), "observer": (policy_size, n_x)}[meta["kind"]]
    finite = all(np.isfinite(a).all() for name, a in arrays.items() if name.startswith("layer"))
    if not finite or apply(layers, np.zeros(n_in)).shape != (n_out,):
        raise ValueError("its layers do not fit its variables, or are not finite")
    if meta["kind"] == "observer":
        return Observer(layers, interface, meta["settings"])
    feasible = None
    if "feasible_rows" in arrays:
        feasible = FeasibleSet(*[arrays[f"feasible_{field.name}"] for field in fields(FeasibleSet)])
    input_set = None
    if meta["format_version"] == 2 or "moves_tape" in arrays:
        entries: dict[str, Any] = {"moves_active_set": np.array(False)} | arrays
        input_set = InputSet(*[entries[f"moves_{field.name}"][()] for field in fields(InputSet)])
    estimator = Estimator.unpack(meta["estimator"], arrays) if "estimator" in meta else None
    in_distribution_test = None
    if meta["format_version"] == 4 or any(name.startswith("near_") for name in arrays):
        in_distribution_test = InDistributionTest(
            *[arrays[f"near_{field.name}"] for field in fields(InDistributionTest)]
        )
    controller = Controller(
        layers, interface, meta["settings"], feasible, input_set, estimator, in_distribution_test
    )
    controller.identifier = identifier
    controller.in_region(interface.region[0])
    controller(interface.region[0])  # a part that does not fit fails here
    if estimator:
        memory = Memory(interface, estimator, count=1)
        for _ in range(2):
            memory.update(np.zeros((1, len(estimator.sensors))), np.zeros(1))
    return controller
