"""Logs an experiment on the simulator of the `tclab` package, which stands in for the board.

    python simulator.py step_test.csv
    python simulator.py run.csv --firmware ./firmware [--power 0.6]

docs/tutorials/commissioning.md explains both.
"""

import argparse
import csv
import random
import subprocess
from collections.abc import Callable
from pathlib import Path

from tclab import TCLabModel

DT, DURATION = 10, 2400  # in seconds

Row = dict[str, float]
Decide = Callable[[Row], Row]


def record(path: Path, decide: Decide, power: float) -> None:
    """Logs each sample's readings, and what `decide` makes of them, which includes Q1 and Q2."""
    random.seed(0)
    lab, rows = TCLabModel(synced=False), []
    lab.P1 *= power
    for time in range(0, DURATION, DT):
        lab.update(time)
        row = {"time": time, "T1": round(lab.T1, 2), "T2": round(lab.T2, 2)}
        row |= decide(row)
        lab.U1, lab.U2 = row["Q1"], row["Q2"]
        rows.append(row)
    with path.open("w", newline="") as file:
        log = csv.DictWriter(file, list(rows[0]))
        log.writeheader()
        log.writerows(rows)


def step_test(row: Row) -> Row:
    """Leaves the board at rest, and then switches each heater on and off at times of its own."""
    return {"Q1": 60 * (100 <= row["time"] < 1300), "Q2": 80 * (700 <= row["time"] < 1900)}


def closed_loop(firmware: subprocess.Popen[str]) -> Decide:
    """Sends the firmware a line with the readings and the set points, and reads the heaters."""

    def decide(row: Row) -> Row:
        r1, r2 = [(40, 35), (48, 40), (35, 42)][3 * int(row["time"]) // DURATION]
        print(row["T1"], row["T2"], r1, r2, file=firmware.stdin, flush=True)
        q1, q2 = map(float, firmware.stdout.readline().split())
        return {"r1": r1, "r2": r2, "Q1": q1, "Q2": q2}

    return decide


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("log", type=Path, help="the CSV file to write")
    parser.add_argument("--firmware", help="the program that closes the loop")
    parser.add_argument("--power", type=float, default=1, help="the share left to heater 1")
    options = parser.parse_args()
    if options.firmware:
        pipe = subprocess.PIPE
        with subprocess.Popen([options.firmware], stdin=pipe, stdout=pipe, text=True) as program:
            record(options.log, closed_loop(program), options.power)
    else:
        record(options.log, step_test, options.power)
