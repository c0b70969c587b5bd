"""The cell of examples/cell.yaml written out for SciPy, and charges of it by an exported C loop."""

import ctypes
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator

OCV = PchipInterpolator([0, 0.2, 0.4, 0.6, 0.8, 1], [3.4, 3.55, 3.678, 3.808, 3.967, 4.18])
LIMITS = np.array([4.2, 45.0])  # of the voltage and of the core temperature
RESISTANCES = (0.018, 0.023)
# soc, v1, Tc and Ts, then the target, the coolant's temperature and the current before the start.
RANGES = np.array([[0.1, 0, 15, 15, 0.8, 15, 0], [0.8, 0.12, 44, 38, 0.9, 30, 15]])
PROCESS_NOISE, SENSOR_NOISE = np.array([1e-4, 2e-4, 0.02, 0.02]), np.array([0.003, 0.1])
DT, MAX_STEP = 10, 2
INSTANTS = np.linspace(0, DT, 21)

_LOOPS = """
#include <stdlib.h>
#include "controller.h"
void *start(int count, const float *previous) {
    cell_state *states = malloc(count * sizeof *states);
    for (int i = 0; i < count; i++) {
        cell_init(states + i);
        states[i].past[0][0] = previous[i];
    }
    return states;
}
void step(cell_state *states, int count, const float *y, const float *r, float *u, int *status) {
    for (int i = 0; i < count; i++) status[i] = cell_step(states + i, y + 2 * i, r + 2 * i, u + i);
}
void stop(cell_state *states) { free(states); }
"""


@dataclass(frozen=True)
class Charges:
    """One row for each charge."""

    peaks: np.ndarray  # the highest voltage and core temperature, between the samples too
    status: np.ndarray  # (charges, samples)
    final_soc: np.ndarray


def voltage(x: np.ndarray, current: np.ndarray, resistance: np.ndarray) -> np.ndarray:
    return OCV(x[0]) + x[1] + _ohmic(x, resistance) * current


def _ohmic(x: np.ndarray, resistance: np.ndarray) -> np.ndarray:
    return resistance * np.exp(2000 * (1 / (x[2] + 273.15) - 1 / 298.15))


def advance(
    x: np.ndarray, current: np.ndarray, coolant: np.ndarray, resistance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the states, (4, charges), a sample later, and the peaks on the way."""

    def rates(_time: float, flat: np.ndarray) -> np.ndarray:
        _, v1, core, can = state = flat.reshape(x.shape)
        heat, to_can = current * (_ohmic(state, resistance) * current + v1), (core - can) / 2
        to_coolant = (can - coolant) / 4
        return np.concatenate(
            [
                current / 18_000,
                (0.01 * current - v1) / 40,
                (heat - to_can) / 65,
                (to_can - to_coolant) / 10,
            ]
        )

    path = solve_ivp(rates, (0, DT), x.ravel(), t_eval=INSTANTS, rtol=1e-9, atol=1e-11).y
    path = path.reshape(*x.shape, -1)
    volts = voltage(path, current[:, None], resistance[:, None])
    return path[:, :, -1], np.column_stack([volts.max(axis=1), path[2].max(axis=1)])


def draw(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, int]:
    """Returns initial conditions, their resistances, and how many draws were passed over.

    Those are the ones that exceed a limit even if the current falls as fast as it may.
    """
    points = rng.uniform(*RANGES, (4 * count, RANGES.shape[1]))
    resistance = np.resize(RESISTANCES, len(points))
    x, current, possible = points[:, :4].T, points[:, 6], np.ones(len(points), bool)
    for _ in range(12):
        current = np.maximum(current - MAX_STEP, 0)
        x, peaks = advance(x, current, points[:, 5], resistance)
        possible &= (peaks <= LIMITS).all(axis=1)
    kept = np.flatnonzero(possible)[:count]
    return points[kept], resistance[kept], int(kept[-1]) + 1 - count


class Charger:
    """The estimator and the controller in a folder's controller.c."""

    def __init__(self, folder: Path) -> None:
        with tempfile.TemporaryDirectory() as temporary:
            source, library = Path(temporary) / "loops.c", Path(temporary) / "loops.so"
            source.write_text(_LOOPS, encoding="utf-8")
            flags = "-std=c99", "-O2", "-shared", "-fPIC", "-I", folder
            files = source, folder / "controller.c"
            subprocess.run(["cc", *flags, "-o", library, *files, "-lm"], check=True)
            self._c = ctypes.CDLL(str(library))
        self._c.start.restype = ctypes.c_void_p

    def charge(
        self,
        points: np.ndarray,
        resistance: np.ndarray,
        *,
        samples: int,
        seed: int,
        dropouts: np.ndarray | None = None,
    ) -> Charges:
        """Simulates noisy charges. In each, the voltage reads zero at its sample in `dropouts`."""
        count, rng = len(points), np.random.default_rng(seed)
        x, given = points[:, :4].T, np.ascontiguousarray(points[:, 4:6], np.float32)
        u, status = points[:, 6].astype(np.float32), np.zeros((samples, count), np.intc)
        peaks = np.full((count, 2), -np.inf)
        loops = ctypes.c_void_p(self._c.start(count, u.ctypes))
        for k in range(samples):
            y = np.column_stack([voltage(x, u, resistance), x[3]])
            y = (y + SENSOR_NOISE * rng.standard_normal(y.shape)).astype(np.float32, order="C")
            if dropouts is not None:
                y[dropouts == k, 0] = 0
            self._c.step(loops, count, y.ctypes, given.ctypes, u.ctypes, status[k].ctypes)
            x, on_the_way = advance(x, u.astype(float), points[:, 5], resistance)
            x = x + PROCESS_NOISE[:, None] * rng.standard_normal(x.shape)
            peaks = np.maximum(peaks, on_the_way)
        self._c.stop(loops)
        return Charges(peaks, status.T, x[0])
