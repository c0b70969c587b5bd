"""Calling a CasADi function on many rows, many times.

An ordinary call converts every number on its way in and out, which takes longer than the
arithmetic. Here CasADi reads and writes NumPy's memory.
"""

from typing import Any

import casadi as ca
import numpy as np

_MOST = 4096


class Batch:
    """For a function with one dense output. Each argument has one row a call."""

    def __init__(self, function: ca.Function) -> None:
        self._function, self._width = function, function.nnz_out(0)
        self._mapped: dict[int, Any] = {}

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        arrays = [np.ascontiguousarray(each, float) for each in arguments]
        count, done = len(arrays[0]), 0
        result = np.empty((count, self._width))
        while self._width and done < count:
            size = min(count - done, _MOST)
            size &= -1 << max(size.bit_length() - 3, 0)  # three binary digits, to keep few maps
            if size not in self._mapped:
                mapped = self._function.map(size)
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
    column = ca.densify(ca.vertcat(ca.SX(0, 1), *values))
    return Batch(ca.Function("batch", inputs, [column], {"cse": True}))
