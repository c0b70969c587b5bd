"""Writes servo.csv: the MPC of a DC servo, solved by SciPy's bounded least squares."""

from pathlib import Path

import numpy as np
from scipy.optimize import lsq_linear

A, B = np.array([[1, 0.018], [0, 0.82]]), np.array([0.0019, 0.18])
HORIZON, EFFORT, LIMIT = 6, 0.004, 12


def policy(state: np.ndarray, target: float) -> np.ndarray:
    powers = [np.linalg.matrix_power(A, k) for k in range(HORIZON + 1)]
    drift = np.array([(power @ state)[0] for power in powers[1:]])
    steps = range(HORIZON)
    gain = np.array([[(powers[k - j] @ B)[0] if j <= k else 0 for j in steps] for k in steps])
    matrix = np.vstack([gain, EFFORT * np.eye(HORIZON)])
    wanted = np.append(target - drift, np.zeros(HORIZON))
    return lsq_linear(matrix, wanted, (-LIMIT, LIMIT), method="bvls").x


def main() -> None:
    rng = np.random.default_rng(0)
    moves = ";".join(f"Voltage_{k}" for k in range(HORIZON))
    lines = ["Prüfstand 2, MPC", "", f"Trajectory;Angle;Speed;Target;{moves}"]
    for trajectory in range(100):
        state, target = rng.uniform([-0.5, -5], [0.5, 5]), rng.uniform(-0.3, 0.3)
        for _ in range(8):
            u = policy(state, target)
            cells = [f"{value:.4f}".replace(".", ",") for value in (*state, target, *u)]
            lines.append(";".join([str(trajectory), *cells]))
            state = A @ state + B * u[0]
    Path(__file__).with_suffix(".csv").write_bytes("\r\n".join([*lines, ""]).encode("cp1252"))


if __name__ == "__main__":
    main()
