"""Exporting a saved controller under a name of the user's choice, without a run."""

import re
from pathlib import Path

import numpy as np

from manifold_mpc.errors import UserError
from manifold_mpc.export.c.self_test import ranges
from manifold_mpc.export.c.source import CCode, generate_c
from manifold_mpc.export.fmu.archive import write_fmu
from manifold_mpc.export.verification.agreement import C_GAP, verify_c
from manifold_mpc.files import write_text
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.storage import load_as

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_HEADERS = "assert ctype errno features float limits math stddef stdint stdio stdlib string time"


def export(file: Path, target: str, name: str | None, folder: Path) -> list[str]:
    """Returns what to tell the user."""
    if not file.is_file():
        raise UserError(f"there is no file {file}. Name a controller.npz.")
    controller = load_as(Controller, file)
    name = controller.settings.get("system", "controller") if name is None else name
    for each in (name, *controller.variables, *controller.inputs, *controller.start().measurements):
        if not _NAME.fullmatch(each):
            raise UserError(
                f"{each!r} is no name in C. Use a letter, then letters, digits and underscores."
            )
    if name.lower() in _HEADERS.split():
        raise UserError(f"{name}.h would hide a header of the C library. Choose another --name.")
    exported, notes = _checked(name, controller)
    if target == "fmu":
        written = [folder / f"{name}.fmu"]
        notes += write_fmu(written[0], name, controller, exported)
    else:
        written = [folder / f"{name}.c", folder / f"{name}.h"]
        for path, text in zip(written, (exported.source, exported.header), strict=True):
            write_text(path, text)
    verdict = f"Its verdict is {controller.verdict}. {controller.reason}"
    return [f"Wrote {' and '.join(map(str, written))}. {verdict}", *notes]


def _checked(name: str, controller: Controller) -> tuple[CCode, list[str]]:
    """The precision and the self-test's points are those of its run, if the file has them."""
    low, high = controller.parts.interface.region
    x = np.random.default_rng(0).uniform(low, high, (5000, len(low)))
    x = np.array(controller.settings.get("examples", x))
    precision, notes = controller.settings.get("c_precision"), []
    if not precision:
        found = verify_c(name, controller, x, x, ranges(controller(x)))
        precision, notes = found.c_precision, [found.c_note] if found.c_note else []
        if (found.c_gap or 0) > C_GAP:
            notes.append(f"warning: C and Python differ by {found.c_gap:.2g} of a move's range.")
    return generate_c(name, controller, x, precision, name), notes
