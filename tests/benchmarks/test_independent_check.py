"""The independent check reads a problem as the manual defines it, or refuses it."""

import numpy as np
import pytest
from benchmark_modules import load
from helpers import write

Problem = load("audit.problem").Problem
A, B = np.array([[0.8, 0.3], [-0.1, 0.7]]), np.array([[0.1, 0.4], [0.5, -0.2]])
Q, R = np.diag([1.0, 0.3]), np.array([[0.05, 0.01], [0.01, 0.2]])
STEPS = 60


def problem_of(folder, *, terminal="riccati", step_weights=(0, 0), **changes):
    system = {
        "states": {name: {"sample": [-1, 1]} for name in "ab"},
        "inputs": {
            name: {"bounds": [-9, 9], "step_weight": weight}
            for name, weight in zip("uv", step_weights, strict=True)
        },
        "linear": {"A": A.tolist(), "B": B.tolist()},
        "horizon": 3,
        "cost": {"Q": Q.tolist(), "R": R.tolist(), "terminal": terminal},
    }
    return Problem(write(folder / "plant.yaml", {"systems": {"plant": system | changes}}), "plant")


def cost_to_go(x, last_input, step_weights, *, optimal):
    """The cost of a long run, with the least-squares inputs or else with zero input."""

    def residuals(inputs):
        state, before, parts = x, last_input, []
        for u in inputs.reshape(STEPS, 2):
            parts += [np.sqrt(Q) @ state, np.linalg.cholesky(R).T @ u]
            parts.append(np.sqrt(step_weights) * (u - before))
            state, before = A @ state + B @ u, u
        return np.concatenate(parts)

    inputs = np.zeros(2 * STEPS)
    if optimal:
        offset = residuals(inputs)
        jacobian = np.column_stack([residuals(unit) - offset for unit in np.eye(2 * STEPS)])
        inputs = np.linalg.lstsq(jacobian, -offset)[0]
    return np.sum(residuals(inputs) ** 2)


@pytest.mark.parametrize("terminal", ["riccati", "lyapunov"])
@pytest.mark.parametrize("step_weights", [(0, 0), (3, 1), (0, 2)])
def test_the_terminal_cost_is_the_cost_beyond_the_horizon(terminal, step_weights, tmp_path):
    x, last_input = np.array([1.0, -0.6]), np.array([0.4, -0.3])
    problem = problem_of(tmp_path, terminal=terminal, step_weights=step_weights)
    expected = cost_to_go(x, last_input, step_weights, optimal=terminal == "riccati")
    assert float(problem.terminal(x, last_input, [])) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("control_horizon", {"control_horizon": 2}),
        ("blocks", {"blocks": [1, 2]}),
        ("delay", {"inputs": {name: {"bounds": [-9, 9], "delay": 1} for name in "uv"}}),
        ("preview", {"references": {"r": {"sample": [0, 1], "preview": 2}}}),
    ],
)
def test_a_key_that_the_check_does_not_model_is_refused(key, change, tmp_path):
    with pytest.raises(ValueError, match=f"uses {key}"):
        problem_of(tmp_path, **change)
