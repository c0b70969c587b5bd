"""A controller's exported C, compiled for this processor and loaded into this process."""

import ctypes
from pathlib import Path

import numpy as np

from manifold_mpc.compiler import CompilerError, library_for_this_processor, render_c
from manifold_mpc.export.c.precision import has_kernel
from manifold_mpc.export.c.source import CCode, generate_c, generate_without_weights
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.layers import remembered_heads

_FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math")
# A sum of kernels vectorizes only if it may be reordered. -ffast-math itself would change how the
# whole process rounds tiny numbers, once it is loaded.
_KERNEL_FLAGS = ("-fassociative-math", "-fno-signed-zeros")


class NativeController:
    """Computes control inputs for rows of x* with the exported C. A refused row gives NaN."""

    def __init__(
        self, controller: Controller, code: CCode, weights: dict[str, np.ndarray] | None = None
    ) -> None:
        """`weights` are the contents of the arrays that `code` leaves empty, by their names."""
        self.controller = controller
        self.table_bytes = code.table_bytes
        flags = _FLAGS + (_KERNEL_FLAGS if has_kernel(controller.parts.layers) else ())
        template = Path(__file__).with_suffix(".c.j2")
        parts = controller.parts
        tunable = len(parts.interface.tunable)
        source = render_c(
            template,
            code=code,
            estimator=parts.estimator,
            tunable=tunable,
            heads=remembered_heads(parts.layers),
        )
        self._library = library_for_this_processor(source, *flags)
        self._weights = [
            (ctypes.addressof(ctypes.c_char.in_dll(self._library, name)), values.tobytes())
            for name, values in (weights or {}).items()
        ]

    def library(self) -> ctypes.CDLL:
        """Returns the library with this controller's weights in it, until another one asks."""
        for address, data in self._weights:
            ctypes.memmove(address, data, len(data))
        return self._library

    def __call__(self, x: np.ndarray, heads: np.ndarray | None = None) -> np.ndarray:
        """`heads` is the gate's memory in a batch of loops, which is updated."""
        x = np.ascontiguousarray(x, "f4")
        u = np.full((len(x), len(self.controller.inputs)), np.nan, "f4")
        if heads is None:
            self.library().control_rows(len(x), x.ctypes, u.ctypes)
        else:
            self.library().control_rows_in_loop(len(x), x.ctypes, u.ctypes, heads.ctypes)
        return u.astype(float)


def as_shipped(
    controller: Controller,
    samples: np.ndarray,
    precision: str,
    estimator_precision: str | None = None,
) -> NativeController | None:
    """Compiles the controller's C as it is delivered, or returns None without a compiler."""
    code = generate_c(
        "native", controller, samples, precision, estimator_precision=estimator_precision
    )
    try:
        return NativeController(controller, code)
    except CompilerError:
        return None


def with_shared_code(controller: Controller) -> NativeController | None:
    """Returns the C of a network in training, or None without a compiler.

    The weights are passed in, so that one compilation serves all networks of the same shape.
    """
    try:
        return NativeController(controller, *generate_without_weights("native", controller))
    except CompilerError:
        return None
