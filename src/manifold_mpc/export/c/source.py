"""Generating a controller's C99 source and header."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from manifold_mpc.export.c.header import render_header
from manifold_mpc.export.c.layers import Block, blocks_of
from manifold_mpc.export.c.loop import render_loop
from manifold_mpc.export.c.precision import float_suffices
from manifold_mpc.export.c.projection import render_projection
from manifold_mpc.export.c.self_test import render_self_test
from manifold_mpc.export.c.syntax import render
from manifold_mpc.export.c.tape import render_math_functions, render_tape
from manifold_mpc.files import write_text
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.discrete import largest_change
from manifold_mpc.runtime.expressions.predictor import Predictor
from manifold_mpc.runtime.layers import Affine, Layer, first_outputs, fold, pack, remembered_heads

_AVR_TABLE_BYTES = 60_000  # of the 64 KB of flash that tables can be read from


@dataclass(frozen=True)
class CCode:
    """The text of a controller's two files. Header and source also compile as one text."""

    source: str
    header: str
    precision: str
    """The type that the control law computes in: `float` or `double`."""
    table_bytes: int
    """The size of the control law's constant arrays."""


def generate_c(
    name: str,
    controller: Controller,
    samples: np.ndarray,
    precision: str | None = None,
    stem: str = "controller",
    estimator_precision: str | None = None,
) -> CCode:
    """Generates the C code of a controller, with `name` as the prefix of every symbol.

    `samples` are rows of x*, from which the self-test takes its points. Without a `precision`,
    they and points around them also decide whether `float` is accurate enough. `stem` is the file
    name of the header, without its suffix. An estimator computes in `double` unless its precision
    is given, since only `verify_c` can tell whether `float` suffices.
    """
    precision = precision or choose_precision(controller, samples)
    self_test = render_self_test(name, controller, samples)
    scalar = estimator_precision or "double"
    return _generate(
        name, controller, precision, stem, self_test, with_weights=True, scalar=scalar
    )[0]


def generate_without_weights(
    name: str, controller: Controller
) -> tuple[CCode, dict[str, np.ndarray]]:
    """Generates C code that is the same for all controllers that differ only in their weights.

    It has no self-test, and its arrays of weights are public and empty. Their contents are
    returned beside it, by their names.
    """
    precision = choose_precision(controller, controller.parts.interface.region)
    code, blocks = _generate(name, controller, precision, "controller", "", with_weights=False)
    tables = [table for block in blocks for table in block.tables.values()]
    types = {"unsigned short": np.ushort, "float": np.single, "double": np.double}
    return code, {f"{name}_{t.identifier}": t.values.astype(types[t.c_type]) for t in tables}


def choose_precision(controller: Controller, samples: np.ndarray) -> str:
    """Returns `float` if that is accurate at and around these rows of x*, or else `double`."""
    layers, origin = _control_law(controller)
    suffices = float_suffices(layers, origin, samples, controller.parts.interface)
    return "float" if suffices else "double"


def _generate(
    name: str,
    controller: Controller,
    precision: str,
    stem: str,
    self_test: str,
    with_weights: bool,
    scalar: str = "double",
) -> tuple[CCode, list[Block]]:
    parts = controller.parts
    interface = parts.interface
    layers, origin = _control_law(controller)
    blocks = blocks_of(layers, len(interface.variables), precision)
    table_bytes = sum(block.table_bytes for block in blocks)
    bytes_on_avr = table_bytes if precision == "float" else table_bytes / 2  # its double is a float
    source = render(
        "source.c.j2",
        name,
        stem=stem,
        precision=precision,
        too_large_for_avr=bytes_on_avr > _AVR_TABLE_BYTES,
        interface=interface,
        origin=origin,
        low=_rounded_to_float(interface.low, towards=np.inf),
        high=_rounded_to_float(interface.high, towards=-np.inf),
        max_step=_rounded_to_float(interface.max_step, towards=-np.inf),
        largest_change=largest_change,
        as_array=np.array,
        blocks=blocks,
        remembered_heads=remembered_heads(layers),
        render_tape=render_tape,
        has_estimator=parts.estimator is not None,
        distribution_test=parts.in_distribution_test,
        math_functions=render_math_functions(name, parts.tapes),
        projection=render_projection(name, parts),
        feedback_loop=render_loop(name, parts, scalar),
        self_test=self_test,
        with_weights=with_weights,
    )
    header = render_header(name, controller, precision, scalar)
    return CCode(source, header, precision, table_bytes), blocks


def failed_c(name: str) -> CCode:
    """Returns the files for a controller that could not be fitted. They stop any build."""
    text = render("source.failed.j2", name)
    return CCode(source=text, header=text, precision="", table_bytes=0)


def write_c(code: CCode, path: Path) -> None:
    """Writes the source and the header to `path`, with the suffixes .c and .h."""
    write_text(path.with_suffix(".c"), code.source)
    write_text(path.with_suffix(".h"), code.header)


def count_weights(controller: Controller) -> int:
    """Counts the fitted numbers in the C code: weights, biases, and the centres of kernels."""
    layers, _ = _control_law(controller)
    _, arrays = pack(layers)
    return sum(array.size for array in arrays.values() if array.dtype.kind == "f" and array.ndim)


def _control_law(controller: Controller) -> tuple[list[Layer], np.ndarray]:
    """Returns the layers that map x* - origin to the first control input, and that origin."""
    # A variable such as 350 +- 1 loses its digits in float unless the offset is subtracted first.
    origin = np.clip(0, *controller.parts.interface.region).astype(np.float32).astype(float)
    layers = first_outputs(controller.parts.layers, len(controller.inputs))
    if isinstance(layers[0], Predictor):  # which computes in double
        return fold(layers), np.zeros(len(origin))
    return fold([Affine(np.eye(len(origin)), origin), *layers]), origin


def _rounded_to_float(values: np.ndarray, towards: float) -> np.ndarray:
    """Rounds to single precision in one direction, so that a constraint is never relaxed."""
    nearest = values.astype(np.float32)
    relaxed = nearest < values if towards > 0 else nearest > values
    return np.where(relaxed, np.nextafter(nearest, np.float32(towards)), nearest).astype(float)
