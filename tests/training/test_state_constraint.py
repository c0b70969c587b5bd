"""`auto` from end to end, on a plant whose state constraint only training can keep."""

import numpy as np
import pytest
from helpers import snakemake, table, write
from scipy.optimize import minimize

import manifold_mpc

pytestmark = pytest.mark.slow

WALL, HORIZON, STEPS = -0.04, 10, 30
# A cart with drag is brought to p = 0. Without the wall it would overshoot. The force does not
# reach p within one step, so no projection can keep the constraint.
CART = {
    "states": {"p": {"sample": [0.5, 1.5], "bounds": [WALL, None]}, "v": {"sample": [-0.5, 0.5]}},
    "inputs": {"f": {"bounds": [-1, 1]}},
    "next": {"p": "p + 0.4 * v", "v": "v + 0.4 * (f - 0.2 * v^3)"},
    "horizon": HORIZON,
    "cost": {"stage": "p^2 + 2 * f^2", "terminal": "5 * (p^2 + v^2)"},
    "sampling": {"trajectories": 40, "steps": 8},
    "closed_loop": {"starts": 2, "steps": STEPS},
    "stress": {"sample": 40},
}
CONFIG = {
    "run": {"controllers": ["auto"], "embeddings": [], "observers": [], "studies": []},
    "controllers": {"auto": {"steps": 300, "rounds": 3, "policies": 1000, "shrink": 0}},
    "systems": {"cart": CART},
}


def simulate(p, v, law, steps):
    """Returns the cost, and the position after each step."""
    cost, positions = 0, []
    for step in range(steps):
        f = law(step, p, v)
        cost = cost + p**2 + 2 * f**2
        p, v = p + 0.4 * v, v + 0.4 * (f - 0.2 * v**3)
        positions.append(p)
    return cost + 5 * (p**2 + v**2), np.array(positions)


def optimum(p, v, wall):
    """The cost and the positions of the best sequence of all forces, by SciPy's SLSQP."""

    def run(forces):
        return simulate(p, v, lambda step, *_: forces[step], STEPS)

    found = minimize(
        lambda forces: run(forces)[0],
        np.zeros(STEPS),
        method="SLSQP",
        bounds=[(-1, 1)] * STEPS,
        constraints={"type": "ineq", "fun": lambda forces: run(forces)[1] - wall},
    )
    assert found.success
    return run(found.x)


def test_auto_keeps_a_state_constraint_at_nearly_the_optimal_cost(tmp_path):
    snakemake(write(tmp_path / "mine.yaml", CONFIG).parent)
    verdict = table(tmp_path, "verdicts").iloc[0]
    assert verdict["verdict"] == "pass", verdict["reason"]
    controller = manifold_mpc.load(tmp_path / "results/cart/alpha/controllers/auto/controller.npz")

    def law(_, p, v):
        return controller(np.column_stack([p, v]))[:, 0]

    p, v = (each.ravel() for each in np.meshgrid(np.linspace(0.5, 1.5, 40), np.linspace(-0.5, 0.5)))
    costs, positions = simulate(p, v, law, STEPS)
    assert positions.min() >= WALL * 1.001
    for corner in (0, 39, -1):
        assert costs[corner] == pytest.approx(optimum(p[corner], v[corner], WALL)[0], rel=0.02)
    assert optimum(1.5, 0.5, wall=-9)[1].min() < 1.5 * WALL
