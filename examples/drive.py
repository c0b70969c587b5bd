"""Closes the loop with exported C around a simulator that knows nothing of manifold-mpc.

    python examples/drive.py tclab|cstr CONTROLLER_FOLDER [--plot FILE.png]

The controllers come from tclab.yaml and reactor_sensors.yaml. `tclab` needs `pip install tclab`.
"""

import argparse
import ctypes
import random
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

import manifold_mpc

Step = Callable[[ArrayLike, ArrayLike], np.ndarray]


@dataclass(frozen=True)
class Log:
    """Each array is (phases, steps, variables)."""

    outputs: list[str]
    followed: np.ndarray
    references: np.ndarray
    moves: np.ndarray

    def errors_at_rest(self) -> np.ndarray:
        """The mean over the last third of each phase."""
        errors = self.followed - self.references
        return errors[:, -errors.shape[1] // 3 :].mean(axis=1)


def compiled(folder: Path, system: str, inputs: int) -> Step:
    with tempfile.TemporaryDirectory() as temporary:
        flags = ["-O2", "-shared", "-fPIC", "-o", f"{temporary}/controller.so"]
        subprocess.run(["cc", *flags, folder.resolve() / "controller.c", "-lm"], check=True)
        library = ctypes.CDLL(flags[-1])
    state = (ctypes.c_double * 1000)()  # more than enough for the struct
    library[f"{system}_init"](state)

    def step(measurements: ArrayLike, references: ArrayLike) -> np.ndarray:
        y, r, u = np.array(measurements, "f4"), np.array(references, "f4"), np.zeros(inputs, "f4")
        if library[f"{system}_step"](state, y.ctypes, r.ctypes, u.ctypes) < 0:
            raise ValueError(f"the controller refused {y} and {r}")
        return u.astype(float)

    return step


def board(step: Step, dt: float) -> Log:
    """Set-point steps. Then the room cools by 6 degrees, and then heater 1 loses a fifth."""
    from tclab import TCLabModel

    random.seed(0)
    lab, rows, steps = TCLabModel(synced=False), [], round(1200 / dt)
    for phase, r in enumerate([(45, 35), (35, 48), (55, 42), (55, 42), (55, 42), (30, 30)]):
        lab.Ta, lab.P1 = 21 if phase < 3 else 15, 200 if phase < 4 else 160
        for _ in range(steps):
            y = lab.T1, lab.T2
            lab.U1, lab.U2 = u = step(y, r)
            rows.append([*y, *r, *u])
            lab.update(len(rows) * dt)
    return Log(["T1", "T2"], *np.split(np.reshape(rows, (-1, steps, 6)), 3, axis=2))


def reactor(step: Step, dt: float) -> Log:
    """The reaction is 10% faster than in the model. In the last two phases it is 10% slower."""

    def rates(_: float, x: np.ndarray, coolant: float, k0: float) -> list[float]:
        rate = k0 * np.exp(17.5 - 6000 / (300 + 100 * x[1])) * x[0]
        return [1 - x[0] - rate, -x[1] + 1.6 * rate + 0.3 * (coolant - x[1])]

    x, rng, rows, steps = np.array([0.8, 0.2]), np.random.default_rng(0), [], 300
    for r, k0 in [(0.3, 1.1), (0.5, 1.1), (0.7, 1.1), (0.7, 0.9), (0.4, 0.9)]:
        for _ in range(steps):
            (u,) = step(rng.normal(x[::-1], [0.002, 0.01]), [r])
            rows.append([1 - x[0], r, u])
            x = solve_ivp(rates, (0, dt), x, args=(u, k0), rtol=1e-8, atol=1e-10).y[:, -1]
    return Log(["true conversion"], *np.split(np.reshape(rows, (-1, steps, 3)), 3, axis=2))


def plot(log: Log, inputs: list[str], dt: float, path: Path) -> None:
    from matplotlib.figure import Figure

    y, r, u = (np.vstack(each) for each in (log.followed, log.references, log.moves))
    figure, time = Figure(figsize=(8, 3.8), layout="constrained"), dt * np.arange(len(y))
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    for i, (output, move) in enumerate(zip(log.outputs, inputs, strict=True)):
        top.plot(time, y[:, i], linewidth=1.2, label=output)
        top.step(
            time, r[:, i], "k--", where="post", linewidth=0.7, label=None if i else "set point"
        )
        bottom.step(time, u[:, i], where="post", linewidth=0.8, label=move)
    for axes in (top, bottom):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    bottom.set_xlabel("time, s")
    figure.savefig(path, dpi=110)


def drive(system: str, folder: Path, picture: Path | None = None) -> Log:
    controller = manifold_mpc.load(folder / "controller.npz")
    simulate = {"tclab": board, "cstr": reactor}[system]
    log = simulate(compiled(folder, system, len(controller.inputs)), controller.dt)
    if picture:
        plot(log, controller.inputs, controller.dt, picture)
    return log


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("system", choices=["tclab", "cstr"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    found = drive(options.system, options.folder, options.plot)
    print(f"mean steady-state error of {', '.join(found.outputs)}, by phase:")
    print(found.errors_at_rest().round(4))
