"""The estimator in single precision: when it is chosen, and that it does not drift."""

import numpy as np
import pytest
from export.deployment import LAW, STEP, TANKS, deployed
from scipy.linalg import solve_discrete_are
from scipy.signal import lfilter, ss2tf

from manifold_mpc.export.c.source import generate_c, write_c
from manifold_mpc.export.verification.agreement import C_GAP, verify_c
from manifold_mpc.export.verification.driver import run_with_driver

pytestmark = pytest.mark.slow
FOLLOWER = """
#include <stdio.h>
#include "controller.h"
int main(void)
{
    float y, r = 1, u = 0;
    plant_state state;
    plant_init(&state);
    while (fread(&y, sizeof y, 1, stdin) == 1) {
        const double status = plant_follow(&state, &y, &r, &u);
        fwrite(&status, sizeof status, 1, stdout);
        fwrite(state.x + PLANT_X_d, sizeof *state.x, 1, stdout);
    }
    return 0;
}
"""


def test_a_million_steps_stay_on_the_steady_state_kalman_filter(tmp_path):
    controller = deployed(tmp_path, TANKS, LAW)
    code = generate_c("plant", controller, np.zeros((1, 4)), estimator_precision="float")
    write_c(code, tmp_path / "controller")
    k = np.arange(1_000_000)
    y = (0.5 * np.sin(k / 300) + np.random.default_rng(0).normal(0, 0.05, len(k))).astype("f4")
    output = run_with_driver(tmp_path / "controller.c", FOLLOWER, y.tobytes(), ["-O2"])
    status, load = np.frombuffer(output).reshape(-1, 2).T

    a, h = STEP[:3, :3], np.array([[0, 1.0, 0]])
    p = solve_discrete_are(a.T, h.T, np.diag([0.01, 0.01, 0.03]) ** 2, [[0.05**2]])
    gain = p @ h.T / (h @ p @ h.T + 0.05**2)
    kept = np.eye(3) - gain @ h
    numerator, denominator = ss2tf(a @ kept, a @ gain, kept[2:], gain[2:])
    assert np.abs(load - lfilter(numerator[0], denominator, y))[200:].max() < 1e-5
    assert status.max() <= 1


def oven(offset):
    """One temperature within a degree of `offset`. Only a nonlinear model computes with it."""
    return {
        "states": {"t": {"sample": [offset - 1, offset + 1]}},
        "parameters": {"d": {"sample": [-1, 1]}},
        "inputs": {"u": {"bounds": [-1, 1]}},
        "next": {"t": f"t + (u + d - tanh(t - {offset})) / 100"},
        "horizon": 2,
        "cost": {"stage": f"(t - {offset})^2 + u^2"},
        "define": {"y": f"t - {offset}"},
        "sensors": {"y": 0.001},
        "estimate": ["d"],
    }


ROTOR = oven(0) | {
    "states": {"t": {"sample": [-1, 1], "period": "2*pi"}},
    "next": {"t": "t + (u + d) / 100"},
    "cost": {"stage": "u^2 - cos(t)"},
}


@pytest.mark.parametrize(
    ("settings", "runs", "precision"),
    [
        (oven(0), 1, "float"),
        (oven(0), 0, "double"),  # nothing was checked
        (oven(30000), 1, "double"),
        (ROTOR, 1, "double"),  # it may grow without bound
    ],
)
def test_float_is_chosen_only_where_it_agrees_with_python(tmp_path, settings, runs, precision):
    controller = deployed(tmp_path, settings, [0, -1], noise=0)
    log = np.column_stack([0.05 * np.sin(np.arange(60) / 20), np.zeros(60)])
    x = controller.parts.interface.region
    footprint = verify_c("plant", controller, x, x, np.array([2.0]), [log] * runs)
    assert footprint.c_estimator_precision == precision
    assert footprint.c_gap < C_GAP
