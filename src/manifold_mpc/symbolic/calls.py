"""Calling a CasADi function on NumPy arrays, without the conversions of an ordinary call."""

from typing import Any

import casadi as ca
import numpy as np


class Call:
    """Calls a function that reads `inputs` and writes `outputs` in place.

    It serves one thread at a time. Each array holds an argument's nonzeros, column by column.
    """

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._buffer, self._evaluate = function.buffer()
        self.inputs = {name: np.zeros(function.nnz_in(name)) for name in function.name_in()}
        self.outputs = {name: np.zeros(function.nnz_out(name)) for name in function.name_out()}
        for i, array in enumerate(self.inputs.values()):
            self._buffer.set_arg(i, array.data)
        for i, array in enumerate(self.outputs.values()):
            self._buffer.set_res(i, array.data)

    def set(self, **inputs: np.ndarray | float) -> None:
        """Copies values into the named inputs."""
        for name, value in inputs.items():
            self.inputs[name][:] = value

    def __call__(self, **inputs: np.ndarray | float) -> dict[str, np.ndarray]:
        """Evaluates the function. Inputs that are left out keep their values.

        The next call overwrites the result.
        """
        self.set(**inputs)
        self._evaluate()
        return self.outputs

    def stats(self) -> dict[str, Any]:
        """Returns the statistics of the last call, such as a solver's status."""
        return self._buffer.stats()
