"""Replaying a recorded run to `_step` in C and to the loop in Python."""

from pathlib import Path

import numpy as np

from manifold_mpc.compiler import render_c
from manifold_mpc.export.c.self_test import possible_in_replay
from manifold_mpc.export.c.ties import smallest_differences
from manifold_mpc.export.verification.driver import run_with_driver
from manifold_mpc.runtime.controller import Controller


def differences(source: Path, name: str, controller: Controller, log: np.ndarray) -> np.ndarray:
    """Returns C's control inputs minus Python's, with a measurement dropped now and then.

    A row of `log` holds the measurements, the references, any tuned values and the applied control
    inputs. Both loops are told the recorded inputs: with their own and no plant, nothing would damp
    a difference.
    """
    bounded = (np.abs(log) < 1e30).all(axis=1)
    log = log[: np.append(bounded, False).argmin()].astype(np.float32)
    for sensor in range(len(controller.start().measurements)):
        log[7 + sensor :: 50, sensor] = np.nan
    possible = possible_in_replay(controller, log)
    in_python = possible[0]
    driver = render_c(
        Path(__file__).with_suffix(".c.j2"), name=name, tunable=len(controller.tunable)
    )
    output = run_with_driver(source, driver, log[: len(in_python)].tobytes(), flags=["-O2"])
    in_c = np.frombuffer(output, "f4").reshape(in_python.shape)
    return smallest_differences(in_c, possible)
