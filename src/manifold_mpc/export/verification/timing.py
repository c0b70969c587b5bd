"""Compiling an exported controller on this machine, to run it and to time it."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from manifold_mpc.compiler import render_c
from manifold_mpc.export.verification.driver import run_with_driver


@dataclass(frozen=True)
class Calls:
    """The results of calling the C function `_control` once on each row of x*."""

    inputs: np.ndarray
    codes: np.ndarray
    seconds: np.ndarray
    """The duration of each call, including one reading of the clock."""


def run(source: Path, name: str, x: np.ndarray, flags: Sequence[str] = ("-O2",)) -> Calls:
    """Compiles a controller's C source, and calls and times `_control` on each row of x."""
    driver = render_c(Path(__file__).with_suffix(".c.j2"), name=name, rows=len(x))
    output = run_with_driver(source, driver, x.astype("f4").tobytes(), flags)
    nanoseconds, codes = np.frombuffer(output, "f8", 2 * len(x)).reshape(2, -1)
    inputs = np.frombuffer(output, "f4", offset=16 * len(x)).reshape(len(x), -1)
    return Calls(inputs, codes.astype(int), nanoseconds * 1e-9)


def call_times(function: Callable[[Any], Any], arguments: Any) -> np.ndarray:
    """Returns the seconds that a Python function takes for each of the arguments."""
    seconds = []
    for argument in arguments:
        began = time.perf_counter()
        function(argument)
        seconds.append(time.perf_counter() - began)
    return np.array(seconds)
