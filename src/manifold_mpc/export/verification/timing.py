"""Compiling an exported controller on this machine, to run it and to time it."""

import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from manifold_mpc.compiler import output_of

_DRIVER = """
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>
#include "controller.h"

static float x[ROWS][NX], u[ROWS][NU];
static double nanoseconds[ROWS], codes[ROWS];

int main(void)
{
    if (fread(x, sizeof x, 1, stdin) != 1) return 1;
    for (int pass = 0; pass < 2; pass++) /* the first pass warms the caches */
        for (int i = 0; i < ROWS; i++) {
            struct timespec a, b;
            clock_gettime(CLOCK_MONOTONIC, &a);
            int code = CONTROL(x[i], u[i]);
            clock_gettime(CLOCK_MONOTONIC, &b);
            codes[i] = code;
            nanoseconds[i] = 1e9 * (double)(b.tv_sec - a.tv_sec) + (double)(b.tv_nsec - a.tv_nsec);
        }
    fwrite(nanoseconds, sizeof nanoseconds, 1, stdout);
    fwrite(codes, sizeof codes, 1, stdout);
    fwrite(u, sizeof u, 1, stdout);
    return 0;
}
"""


@dataclass(frozen=True)
class Calls:
    inputs: np.ndarray
    codes: np.ndarray
    seconds: np.ndarray
    """Of each call, including one reading of the clock."""


def run(source: Path, system: str, x: np.ndarray, flags: Sequence[str] = ("-O2",)) -> Calls:
    """Calls the C function on each row of x."""
    macro = system.upper()
    defines = [
        f"-DROWS={len(x)}",
        f"-DNX={macro}_NX",
        f"-DNU={macro}_NU",
        f"-DCONTROL={system}_control",
    ]
    source = source.resolve()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (folder / "driver.c").write_text(_DRIVER)
        files = [f"-I{source.parent}", "driver.c", str(source)]
        output = output_of(folder, x.astype("f4").tobytes(), *flags, *defines, *files)
    nanoseconds, codes = np.frombuffer(output, "f8", 2 * len(x)).reshape(2, -1)
    moves = np.frombuffer(output, "f4", offset=16 * len(x)).reshape(len(x), -1)
    return Calls(moves, codes.astype(int), nanoseconds * 1e-9)


def call_times(function: Callable[[Any], Any], arguments: Any) -> np.ndarray:
    """Seconds for each single call of a Python function."""
    seconds = []
    for argument in arguments:
        began = time.perf_counter()
        function(argument)
        seconds.append(time.perf_counter() - began)
    return np.array(seconds)
