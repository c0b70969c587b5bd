"""Exported C on an emulated Cortex-M4: its moves against Python's, instructions, flash and stack.

    python benchmarks/cortex_m4.py [CONTROLLER.npz ...]

It needs Debian's qemu-system-arm, gcc-arm-none-eabi and libnewlib-arm-none-eabi. The default is the
reactor's `auto` from `make`, and those of examples/tclab.yaml and reactor_sensors.yaml if they ran.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from common import ROOT, row

import numpy as np

import manifold_mpc
from manifold_mpc.export import saved
from manifold_mpc.export.c.syntax import initializer
from manifold_mpc.export.c.self_test import replay_in_python
from manifold_mpc.export.c.self_test import nominal_measurements

FLAGS = "-std=c99 -O2 -Wall -Wextra -Werror -mcpu=cortex-m4 -mthumb -mfloat-abi=hard"
FLAGS += " -mfpu=fpv4-sp-d16 -ffunction-sections -fdata-sections --specs=nano.specs -nostartfiles"
BOARD = Path(__file__).with_name("board")
STEPS, GAP = 60, 1e-3
DEFAULTS = [
    *[f"cstr/{view}" for view in ("alpha", "beta", "gamma")],
    "reactor_sensors/cstr/alpha",
    "tclab/tclab/alpha",
]


def telling_run(controller: manifold_mpc.Controller) -> np.ndarray:
    """Of a few made-up runs, the one whose moves are least often on a bound."""
    low, high = controller.parts.interface.region
    points = np.array(controller.settings["examples"][:2])
    if controller.parts.estimator:  # its measurements are those of the middle state
        points = low + (high - low) * np.linspace(0.1, 0.9, 9)[:, None]
    runs = [made_up_run(controller, point) for point in points]
    return max(runs, key=lambda run: len(np.unique(run[:, -len(controller.inputs) :])))


def made_up_run(controller: manifold_mpc.Controller, point: np.ndarray) -> np.ndarray:
    """Measurements that wander, references, and the moves that are taken as applied."""
    rng, loop, y = (
        np.random.default_rng(0),
        controller.start(),
        nominal_measurements(controller, point),
    )
    x = dict(zip(controller.variables, point, strict=True))
    log = np.zeros((STEPS, len(y) + len(loop.references) + len(controller.inputs)), "f4")
    for k in range(STEPS):
        given = y * (1 + 2e-3 * np.sin(k / 5 + np.arange(len(y))) + 1e-4 * rng.normal(size=len(y)))
        references = [x[name] for name in loop.references]
        log[k] = [*given, *references, *loop(given, references)]
    return log


def measure(file: Path, folder: Path) -> float:
    def tool(name: str, *arguments: object) -> str:
        command = [f"arm-none-eabi-{name}", *map(str, arguments)]
        return subprocess.check_output(command, cwd=folder, text=True)

    controller = manifold_mpc.load(file)
    saved.export(file, "c", "plant", folder)
    log = telling_run(controller)
    declaration = f"static const float run[{len(log)}][{log.shape[1]}]"
    (folder / "run.h").write_text(f"{declaration} = {initializer(log, 'float')};\n")
    gcc = ["gcc", *FLAGS.split(), "-I.", "plant.c"]
    tool(*gcc, "-Wl,--gc-sections,-e,plant_step,-u,plant_init", "-lm", "-o", "alone.elf")
    text, data, _ = map(int, tool("size", "alone.elf").splitlines()[1].split()[:3])
    tool(*gcc, BOARD / "main.c", "-T", BOARD / "memory.ld", "-lm", "-o", "board.elf")
    qemu = "qemu-system-arm -M mps2-an386 -nographic -semihosting -icount shift=6 -kernel board.elf"
    done = subprocess.run(qemu.split(), cwd=folder, capture_output=True, text=True, timeout=120)
    words = np.array([int(word, 16) for word in done.stderr.split()], "u4")
    (faults, state, ticks, instructions), steps = words[:4], words[4:].reshape(STEPS, -1)
    counts = steps[:, 0] * (instructions / ticks)
    log[STEPS // 2, 0] = np.nan
    expected = replay_in_python(controller, log)
    assert np.ptp(expected), "moves that stay on a bound would show nothing"
    size = controller.parts.interface.high - controller.parts.interface.low
    size = np.where(np.isfinite(size), size, np.ptp(expected, axis=0))
    gap = (np.abs(steps[:, 2:].copy().view("f4") - expected) / size).max()
    label = f"{controller.settings['system']}, {file.parts[-4]}"
    row(
        label + " with its estimator" * bool(controller.parts.estimator),
        "double" if "typedef double" in (folder / "plant.c").read_text() else "float",
        f"{np.median(counts):,.0f}",
        f"{counts.max():,.0f}",
        f"{text + data:,}",
        steps[:, 1].max(),
        state,
        f"{gap:.0e}",
        "fails" if faults else "passes",
    )
    return np.inf if faults else gap


def main() -> int:
    usual = [ROOT / "results" / each / "controllers/auto/controller.npz" for each in DEFAULTS]
    files = list(map(Path, sys.argv[1:])) or [file for file in usual if file.exists()]
    print(FLAGS, end="\n\n")
    columns = "controller, network in, instructions a step, at most, flash, stack, state"
    row(*columns.split(", "), "gap to Python", "self-test")
    row(*["---"] * 9)
    with tempfile.TemporaryDirectory() as folder:
        gaps = [measure(file.resolve(), Path(folder)) for file in files]
    return int(not gaps or not max(gaps) < GAP)


if __name__ == "__main__":
    sys.exit(main())
