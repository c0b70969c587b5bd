"""Playing a recorded run to `_step` in C and to the loop in Python."""

import tempfile
from pathlib import Path

import numpy as np

from manifold_mpc.compiler import output_of
from manifold_mpc.export.c.self_test import replay_in_python
from manifold_mpc.runtime.controller import Controller

# Both are told the recorded moves. Left with their own, nothing would damp a difference.
_DRIVER = """
#include <stdio.h>
#include "controller.h"

int main(void)
{{
    enum {{ NY = {macro}_NY, NR = {macro}_NR, NU = {macro}_NU }};
    float row[NY + NR + NU], u[NU] = {{0}};
    {system}_state state;
    {system}_init(&state);
    while (fread(row, sizeof row, 1, stdin) == 1) {{
        {system}_step(&state, row, row + NY, u);
        fwrite(u, sizeof u, 1, stdout);
        for (int j = 0; j < NU; j++) state.past[0][j] = row[NY + NR + j];
    }}
    return 0;
}}
"""


def gap(source: Path, system: str, controller: Controller, log: np.ndarray) -> np.ndarray:
    """The differences of the moves, with a measurement dropped now and then."""
    log = log[: np.append((np.abs(log) < 1e30).all(axis=1), False).argmin()].astype(np.float32)
    for i in range(len(controller.start().measurements)):
        log[7 + i :: 50, i] = np.nan
    moves = replay_in_python(controller, log)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "driver.c").write_text(_DRIVER.format(system=system, macro=system.upper()))
        files = [f"-I{source.resolve().parent}", "driver.c", str(source.resolve())]
        output = output_of(Path(folder), log[: len(moves)].tobytes(), "-O2", *files)
    return np.frombuffer(output, "f4").reshape(moves.shape) - moves
