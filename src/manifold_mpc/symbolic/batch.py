"""Calling a CasADi function on many rows, many times.

An ordinary call converts every number on its way in and out, which takes longer than the
arithmetic. Here CasADi reads and writes NumPy's memory, and a function that has been called enough
is compiled.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from manifold_mpc.compiler import CompilerError
from manifold_mpc.symbolic.vectorized import LANES, vectorized

_MAX_MAPPED_ROWS = 4096


def _worth_compiling(operations: int) -> float:
    """Returns the rows that take the interpreter about as long as a compilation, or a second."""
    return min(1e7 + 4e4 * operations, 3e8) / (operations + 50)


class Batch:
    """Evaluates an SX function with one dense output on each row of its arguments."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._width = function.nnz_out(0)
        self._mapped: dict[int, Any] = {}
        self._compiled: Callable[..., None] | None = None
        self._rows_left = _worth_compiling(function.n_instructions())

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        arrays = [np.ascontiguousarray(each, float) for each in arguments]
        count = len(arrays[0])
        done = 0
        result = np.empty((count, self._width))
        self._rows_left -= count
        if self._width and self._rows_left < 0:
            self._rows_left = np.inf
            with contextlib.suppress(CompilerError):
                self._compiled = vectorized(self.function)
        if self._compiled:
            done = count - count % LANES
            self._compiled(done, *arrays, result)
        while self._width and done < count:
            size = min(count - done, _MAX_MAPPED_ROWS)
            size &= -1 << max(size.bit_length() - 3, 0)  # three binary digits, to keep few maps
            if size not in self._mapped:
                mapped = self.function.map(size)
                self._mapped[size] = (*mapped.buffer(), mapped)
            buffer, call, _ = self._mapped[size]
            for index, array in enumerate(arrays):
                if array.size:
                    buffer.set_arg(index, array[done : done + size].data)
            buffer.set_res(0, result[done : done + size].data)
            call()
            done += size
        return result


def batch(inputs: list[ca.SX], *values: ca.SX) -> Batch:
    """Returns a `Batch` that computes these expressions of the inputs, side by side."""
    column = ca.densify(ca.vertcat(ca.SX(0, 1), *values))
    return Batch(ca.Function("batch", inputs, [column], {"cse": True}))
