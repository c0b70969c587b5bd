"""Exporting a saved controller under a name of the user's choice, without a run."""

import re
from pathlib import Path

import numpy as np

from manifold_mpc.errors import UserError
from manifold_mpc.export.c.self_test import input_ranges
from manifold_mpc.export.c.source import CCode, generate_c
from manifold_mpc.export.fmu.archive import write_fmu
from manifold_mpc.export.verification.agreement import C_GAP, verify_c
from manifold_mpc.files import write_text
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.storage import load_as

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_HEADERS = "assert ctype errno features float limits math stddef stdint stdio stdlib string time"


def export(file: Path, target: str, name: str | None, folder: Path) -> list[str]:
    """Writes a saved controller to `folder` as C or as an FMU, and returns notes for the user."""
    if not file.is_file():
        raise UserError(f"there is no file {file}. Name a controller.npz.")
    controller = load_as(Controller, file)
    name = controller.settings.get("system", "controller") if name is None else name
    if invalid := invalid_c_names(controller, name):
        raise UserError(
            f"{invalid[0]!r} is not a valid name in C. "
            "Use a letter, then letters, digits and underscores."
        )
    if name.lower() in _HEADERS.split():
        raise UserError(f"{name}.h would hide a header of the C library. Choose another --name.")
    code, notes = _generate(name, controller)
    if target == "fmu":
        written = [folder / f"{name}.fmu"]
        notes += write_fmu(written[0], name, controller, code)
    else:
        written = [folder / f"{name}.c", folder / f"{name}.h"]
        for path, text in zip(written, (code.source, code.header), strict=True):
            write_text(path, text)
    verdict = f"Its verdict is {controller.verdict}. {controller.reason}"
    return [f"Wrote {' and '.join(map(str, written))}. {verdict}", *notes]


def invalid_c_names(controller: Controller, *more: str) -> list[str]:
    """Returns those of `more` and of a controller's names that cannot stand in C."""
    names = (*more, *controller.variables, *controller.inputs, *controller.start().measurements)
    return [name for name in names if not _NAME.fullmatch(name)]


def _generate(name: str, controller: Controller) -> tuple[CCode, list[str]]:
    """Generates the C code, with the precision and test points in the file if it has them."""
    low, high = controller.parts.interface.region
    x = np.random.default_rng(0).uniform(low, high, (5000, len(low)))
    x = np.array(controller.settings.get("examples", x))
    precision = controller.settings.get("c_precision")
    notes = []
    if not precision:
        footprint = verify_c(name, controller, x, x, input_ranges(controller(x)))
        precision = footprint.c_precision
        if footprint.c_note:
            notes.append(footprint.c_note)
        if (footprint.c_gap or 0) > C_GAP:
            notes.append(
                f"warning: C and Python differ by {footprint.c_gap:.2g} of a control input's range."
            )
    estimator_precision = controller.settings.get("c_estimator_precision")
    return generate_c(name, controller, x, precision, name, estimator_precision), notes
