"""Rendering the C templates of this folder, and writing numbers and text in C's syntax."""

import re
from pathlib import Path

import numpy as np

from manifold_mpc.compiler import render_c

_VALUES_PER_LINE = 8


def render(template: str, name: str, **values: object) -> str:
    """Renders a template of this folder for the controller called `name`.

    Every identifier at file scope must begin with `name` or `macro`, which is the name in capitals,
    so that several controllers can share a translation unit. Templates declare a constant array
    with `table`, and read an entry with `at`, since on AVR the arrays stay in flash.
    """
    macro = name.upper()

    def table(c_type: str, identifier: str, array: np.ndarray) -> str:
        shape = "".join(f"[{size}]" for size in array.shape)
        declaration = f"static const {c_type} {name}_{identifier}{shape} {macro}_FLASH"
        return f"{declaration} = {initializer(array, c_type)};"

    def at(entry: str) -> str:
        return f"{macro}_AT({name}_{entry})"

    path = Path(__file__).with_name(template)
    return render_c(path, name=name, macro=macro, table=table, at=at, literal=literal, **values)


def literal(value: float, c_type: str) -> str:
    """Writes a number as a constant of a C type: `float`, `double` or an integer type."""
    if c_type not in ("float", "double"):
        return str(value)
    single = c_type == "float"
    if np.isnan(value):
        return "NAN" if single else "(double)NAN"
    if np.isinf(value):  # -Ofast has no infinity
        value = np.sign(value) * 3.4e38
    if abs(value) < (1e-37 if single else 1e-300):  # compilers warn of constants that underflow
        value = 0.0
    return f"{value:.8e}f" if single else f"{value:.16e}"


def initializer(array: np.ndarray, c_type: str) -> str:
    """Writes an array as a list of constants in nested braces."""
    if array.ndim > 1:
        return "{\n" + ",\n".join(initializer(part, c_type) for part in array) + "}"
    cells = [literal(value, c_type) for value in array.tolist()]
    starts = range(0, len(cells), _VALUES_PER_LINE)
    return "{" + ",\n ".join(", ".join(cells[i : i + _VALUES_PER_LINE]) for i in starts) + "}"


def comment_text(text: str) -> str:
    """Removes from a user's text all that could end a comment, splice a line or form a trigraph."""
    return re.sub(r"[^ -~]|[\\?]", " ", text).replace("*/", "* /").replace("/*", "/ *")
