"""An exported controller.c, compiled and called."""

import ctypes
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from audit.plant import Controller
from audit.problem import Problem, rows

EACH_ROW = """
int SYSTEM_control(const float *x, float *u);
void each_row(int count, const float *x, int nx, float *u, int nu)
{
    for (long i = 0; i < count; i++) SYSTEM_control(x + i * nx, u + i * nu);
}
"""


def compiled(problem: Problem, folder: Path, parametrization: str) -> Controller:
    """Returns the C code in a folder as a function of points, after checking its variables."""
    names, argument = problem.parametrization(parametrization)
    header = (folder / "controller.h").read_text(encoding="utf-8")
    for letter, expected in (("x", names), ("u", problem.inputs)):
        listed = re.findall(rf"^ \*\s+{letter}\[\d+\]\s+(\w+)", header, re.MULTILINE)
        if listed != expected:
            raise ValueError(f"{folder} has {letter} = {listed}, and the config {expected}")
    control = in_c(problem.name, folder, problem.nu)
    return lambda points: control(rows(argument, points))


def in_c(system: str, folder: Path, inputs: int) -> Controller:
    """Compiles the C code in a folder, and returns it as a function of rows of x*."""
    with tempfile.TemporaryDirectory() as temporary:
        library, source = Path(temporary) / "controller.so", folder / "controller.c"
        flags = "-std=c99", "-O2", "-shared", "-fPIC"
        driver = Path(temporary) / "rows.c"
        driver.write_text(EACH_ROW.replace("SYSTEM", system), encoding="utf-8")
        subprocess.run(["cc", *flags, "-o", library, source.resolve(), driver, "-lm"], check=True)
        each_row = ctypes.CDLL(str(library)).each_row

    def controller(points: np.ndarray) -> np.ndarray:
        x = np.ascontiguousarray(points, np.float32)
        u = np.full((len(x), inputs), np.nan, np.float32)  # stays NaN if x is refused
        each_row(len(x), x.ctypes, x.shape[1], u.ctypes, inputs)
        return u.astype(float)

    return controller
