"""A controller's C code as a Python function of rows, compiled for this processor."""

import ctypes
from collections.abc import Callable
from pathlib import Path

import numpy as np

from manifold_mpc.compiler import loaded_library, render_c
from manifold_mpc.export.c.source import generate_c
from manifold_mpc.runtime.controller import Controller

# -ffast-math itself would change how the whole process rounds tiny numbers, once it is loaded.
_FLAGS = "-O3 -march=native -fno-math-errno -fassociative-math -fno-signed-zeros -fno-trapping-math"


def native(controller: Controller, samples: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Compiles the control law, which for a sum of kernels is several times as fast as NumPy.

    Raises CompilerError if it cannot be compiled and loaded here.
    """
    code = generate_c("native", controller, samples[:8], precision="double")
    source = render_c(Path(__file__).with_suffix(".c.j2"), code=code)
    control_rows = loaded_library(source, *_FLAGS.split()).control_rows
    control_rows.argtypes = [ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p]

    def control_law(x: np.ndarray) -> np.ndarray:
        x = np.ascontiguousarray(x, "f4")
        u = np.full((len(x), len(controller.inputs)), np.nan, "f4")
        control_rows(len(x), x.ctypes.data, u.ctypes.data)
        return u.astype(float)

    return control_law
