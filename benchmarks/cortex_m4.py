"""Runs exported C on an emulated Cortex-M4, and counts its instructions, flash and stack.

Without arguments it measures `auto` for the reactor, two examples with an estimator and
quadrotor12, and first builds those that are not up to date. Controllers that you name are only
printed. The exit code is 1 if a self-test fails, or if the control inputs differ from Python's.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from support.command_line import argument_parser, require_programs
from support.records import Row, csv_file, record
from support.workflows import AUTO, DEFAULT_CONFIG, build

import numpy as np

import manifold_mpc
from manifold_mpc.errors import UserError
from manifold_mpc.export import saved
from manifold_mpc.export.c.self_test import nominal_measurements, replay_in_python
from manifold_mpc.runtime.layers import apply

FLAGS = "-std=c99 -O2 -Wall -Wextra -Werror -mcpu=cortex-m4 -mthumb -mfloat-abi=hard"
FLAGS += " -mfpu=fpv4-sp-d16 -ffunction-sections -fdata-sections --specs=nano.specs -nostartfiles"
QEMU = "qemu-system-arm -M mps2-an386 -nographic -semihosting -icount shift=6 -kernel board.elf"
BOARD = Path(__file__).resolve().with_name("board")
STEPS = 60
TOLERANCE = 1e-3  # of the difference from Python, as a share of the input's range
CONTROLLERS = {
    "reactor, `alpha`": (DEFAULT_CONFIG, "cstr/alpha"),
    "reactor, `beta`": (DEFAULT_CONFIG, "cstr/beta"),
    "reactor, `gamma`": (DEFAULT_CONFIG, "cstr/gamma"),
    "reactor with its estimator": ("examples/reactor_sensors.yaml", "cstr/alpha"),
    "tclab with its estimator": ("examples/tclab.yaml", "tclab/alpha"),
    "quadrotor12": ("examples/plants/quadrotor12.yaml", "quadrotor12/alpha"),
}


def synthetic_run(controller: manifold_mpc.Controller, point: np.ndarray) -> np.ndarray:
    """Returns rows of measurements that wander near a point, references and control inputs."""
    rng = np.random.default_rng(0)
    loop = controller.start()
    nominal = nominal_measurements(controller, point)
    values = dict(zip(controller.variables, point, strict=True))
    references = [values[name] for name in loop.references]
    rows = []
    for step in range(STEPS):
        wave = np.sin(step / 5 + np.arange(len(nominal)))
        measured = nominal * (1 + 2e-3 * wave + 1e-4 * rng.normal(size=len(nominal)))
        rows.append([*measured, *references, *loop(measured, references)])
    return np.array(rows, dtype=np.float32)


def least_saturated_run(controller: manifold_mpc.Controller) -> np.ndarray:
    """Returns the one of a few synthetic runs whose control inputs are least often on a bound."""
    points = np.array(controller.settings["examples"][:2])
    if controller.parts.estimator:  # its measurements are those of the middle state
        points = np.linspace(*controller.parts.interface.region, num=11)[1:-1]
    runs = [synthetic_run(controller, point) for point in points]
    return max(runs, key=lambda run: len(np.unique(run[:, -len(controller.inputs) :])))


def projected_run(controller: manifold_mpc.Controller) -> np.ndarray:
    """Returns a run that jumps between the points of the region where projection changes most."""
    parts, loop = controller.parts, controller.start()
    low, high = parts.interface.region
    points = np.random.default_rng(0).uniform(low, high, (5000, len(low)))
    inputs = controller(points)
    clipped = parts.interface.limit(points, apply(parts.first_input_layers, points)[:, None])[:, 0]
    change = np.linalg.norm((inputs - clipped) / parts.input_set.scale, axis=1)
    references = [controller.variables.index(name) for name in loop.references]
    rows = [
        [*nominal_measurements(controller, points[i]), *points[i, references], *inputs[i]]
        for i in np.argsort(change)[-STEPS:]
    ]
    return np.array(rows, dtype=np.float32)


def emulate(folder: Path, run: np.ndarray) -> tuple[int, np.ndarray]:
    """Returns the flash that plant.c takes, and the words that board/main.c prints for the run."""

    def tool(name: str, *arguments: object) -> str:
        command = [f"arm-none-eabi-{name}", *map(str, arguments)]
        return subprocess.check_output(command, cwd=folder, text=True)

    rows = ",\n".join("{" + ", ".join(f"{value:.9e}f" for value in row) + "}" for row in run)
    (folder / "run.h").write_text(f"static const float run[][{run.shape[1]}] = {{\n{rows}}};\n")
    gcc = ["gcc", *FLAGS.split(), "-I.", "plant.c"]
    tool(*gcc, "-Wl,--gc-sections,-e,plant_step,-u,plant_init", "-lm", "-o", "alone.elf")
    text, data = map(int, tool("size", "alone.elf").splitlines()[1].split()[:2])
    tool(*gcc, BOARD / "main.c", "-T", BOARD / "memory.ld", "-lm", "-o", "board.elf")
    done = subprocess.run(
        QEMU.split(), cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=120
    )
    return text + data, np.array([int(word, 16) for word in done.stderr.split()], np.uint32)


def measure(file: Path) -> tuple[Row, bool]:
    """Returns a controller's figures, and whether it computes on the chip what Python does."""
    controller = manifold_mpc.load(file)
    run = least_saturated_run(controller)
    if controller.parts.input_set:
        run = np.vstack([run, projected_run(controller)])
    with tempfile.TemporaryDirectory() as temporary:
        saved.export(file, "c", "plant", Path(temporary))
        flash, words = emulate(Path(temporary), run)
    self_test_faults, state_bytes, calibration_ticks, calibration_instructions = words[:4]
    ticks, stack_bytes, inputs = np.hsplit(words[4:].reshape(len(run), -1), [1, 2])
    instructions = ticks * (calibration_instructions / calibration_ticks)

    run[len(run) // 2, 0] = np.nan  # board/main.c drops this measurement too
    expected = replay_in_python(controller, run)
    if not np.ptp(expected):
        sys.exit(f"The control inputs of {file} stay constant, so a comparison would show nothing.")
    width = controller.parts.interface.high - controller.parts.interface.low
    width = np.where(np.isfinite(width), width, np.ptp(expected, axis=0))
    difference = (np.abs(inputs.copy().view(np.float32) - expected) / width).max()
    row = {
        "instructions": round(np.median(instructions[:STEPS])),
        "worst_instructions": round(instructions.max()),
        "flash_bytes": flash,
        "stack_bytes": int(stack_bytes.max()),
        "state_bytes": int(state_bytes),
        "difference": f"{difference:.0e}",
    }
    agrees = not self_test_faults and difference < TOLERANCE
    if not agrees:
        message = f"{self_test_faults} self-test faults, and a difference of {difference:.0e}"
        print(f"{file} does not agree with Python: {message}.", file=sys.stderr)
    return row, agrees


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("files", nargs="*", type=Path, metavar="CONTROLLER.npz")
    options = parser.parse_args()
    require_programs("arm-none-eabi-gcc", "qemu-system-arm")
    outcomes = []
    for file in options.files:
        try:
            row, agrees = measure(file)
        except (OSError, ValueError, UserError) as error:
            parser.error(str(error))
        print(file, *[f"{name}: {value}" for name, value in row.items()], sep="\n  ")
        outcomes.append(agrees)
    if not options.files:
        for label, (config, variant) in list(CONTROLLERS.items())[: 1 if options.quick else None]:
            target = f"{variant}/{AUTO}"
            row, agrees = measure(build(config, target, quick=options.quick) / target)
            output = csv_file("cortex_m4", quick=options.quick)
            record(output, [{"controller": label} | row], key=["controller"])
            outcomes.append(agrees)
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
