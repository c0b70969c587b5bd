"""A controller's C code as a function of rows, built for this processor."""

import ctypes
from collections.abc import Callable

import numpy as np

from manifold_mpc.compiler import loaded_library
from manifold_mpc.export.c.source import generate_c
from manifold_mpc.runtime.controller import Controller

_ROWS = """
void rows(int count, const float *x, float *u)
{
    for (int i = 0; i < count; i++) native_control(x + i * NATIVE_NX, u + i * NATIVE_NU);
}
"""
# -ffast-math itself would change how the whole process rounds tiny numbers, once it is loaded.
_FLAGS = "-O3 -march=native -fno-math-errno -fassociative-math -fno-signed-zeros -fno-trapping-math"
_VECTOR_EXP = """#include <math.h>
#if defined(__GLIBC__) && defined(__AVX2__) && !defined(__clang__)
__attribute__((simd("notinbranch"))) double exp(double);
#endif
"""


def native(controller: Controller, samples: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Several times as fast as NumPy for a sum of kernels. Raises CompilerError."""
    code = generate_c("native", controller, samples[:8], "double")
    source = _VECTOR_EXP + code.header + code.source.replace('#include "controller.h"', "") + _ROWS
    rows = loaded_library(source, *_FLAGS.split()).rows
    rows.argtypes = [ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p]

    def moves(x: np.ndarray) -> np.ndarray:
        x, u = (
            np.ascontiguousarray(x, "f4"),
            np.full((len(x), len(controller.inputs)), np.nan, "f4"),
        )
        rows(len(x), x.ctypes.data, u.ctypes.data)
        return u.astype(float)

    return moves
