"""Charges the cell of examples/cell.yaml with an exported controller, on a simulation of its own.

The charges start anywhere in the sampled ranges from which the limits can be kept. They have all
the noise of the config, and the resistance is at either end of its range. The voltage and the core
temperature are taken at 20 instants of each sample. The same charges are then repeated with one
reading of 0 V each. The exit code is 1 if a limit is exceeded by more than the default goal allows.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from support.command_line import require_programs

from audit import cell

ALLOWED = 1e-3 * np.array([0.7, 30])  # about 0.1% of each constraint's size
SAMPLES = 360  # an hour
OUTSIDE, REJECTED = 1, 4  # flags of the status


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="holds controller.c and controller.h")
    parser.add_argument("--charges", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    require_programs("cc")
    if not (options.folder / "controller.c").is_file():
        parser.error(f"{options.folder} holds no controller.c")

    charger, rng = cell.Charger(options.folder), np.random.default_rng([options.seed, 1])
    points, resistance, impossible = cell.draw(options.charges, rng)
    dropouts = rng.integers(1, SAMPLES, len(points))
    plain, faulty = (
        charger.charge(points, resistance, samples=SAMPLES, seed=options.seed, dropouts=each)
        for each in (None, dropouts)
    )
    print(f"{len(points)} charges; {impossible} more draws cannot keep the limits at all")
    violations = 0
    for name, charges in (("as configured", plain), ("with one reading of 0 V", faulty)):
        volts, core = charges.peaks.max(axis=0)
        count = (~(charges.peaks <= cell.LIMITS + ALLOWED)).any(axis=1).sum()
        print(f"{name}: at most {volts:.4f} V and {core:.2f} C; {count} violate a limit")
        violations += count
    flagged = faulty.status[np.arange(len(points)), dropouts] & REJECTED > 0
    change, outside = np.abs(faulty.final_soc - plain.final_soc), plain.status & OUTSIDE > 0
    error = plain.final_soc - points[:, 4]
    print(f"that reading set status 4 in {flagged.sum()}, and moved soc by {change.max():.1e}")
    print(f"status 1 was set in {outside.any(axis=1).sum()} charges, at {outside.sum()} samples")
    print(f"the final soc is between {error.min():+.3f} and {error.max():+.3f} from the target")
    return 1 if violations else 0


if __name__ == "__main__":
    sys.exit(main())
