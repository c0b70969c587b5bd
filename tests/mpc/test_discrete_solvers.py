"""The solvers for discrete inputs, against brute force over every sequence."""

from itertools import product

import casadi as ca
import numpy as np
import pytest
from helpers import mpc_of, system_of
from scipy.optimize import minimize

from manifold_mpc.errors import UserError
from manifold_mpc.mpc.solvers import selection
from manifold_mpc.mpc.solvers.bonmin import Bonmin
from manifold_mpc.mpc.solvers.enumeration import Enumeration
from manifold_mpc.mpc.solvers.miqp import Miqp
from manifold_mpc.symbolic.lower_bound import lower_bound

VALUES = [-0.7, 0.1, 0.3, 1.2]
PLANT = {
    "states": {"x": {"sample": [-1, 1], "bounds": [-1.1, 1.1]}, "v": {"sample": [-1, 1]}},
    "inputs": {"u": {"values": VALUES[::-1], "max_step": 1, "step_weight": 0.05}},
    "references": {"r": {"sample": [-1, 1]}},
    "previous_input": True,
    "next": {"x": "x + 0.4 * v", "v": "0.9 * v + 0.5 * u"},
    "horizon": 4,
    "cost": {"stage": "(x - r)^2 + r * u - 3", "terminal": "2 * v^2 - 1"},
    "constraints": [{"expression": "v <= 0.5", "soft": 2}],
}
MIXED = {
    "states": {"x": {"sample": [-2, 2]}},
    "inputs": {"relay": {"values": [0, 1.5], "step_weight": 0.1}, "w": {"bounds": [-0.6, 0.2]}},
    "next": {"x": "0.9 * x + 0.5 * relay + w"},
    "horizon": 3,
    "cost": {"stage": "(x - 1)^2 + 0.3 * w^2", "terminal": "(x - 1)^2"},
}


def brute_force(point, sequences=None):
    """The least cost of PLANT for each first input."""
    least = dict.fromkeys(VALUES, np.inf)
    for sequence in sequences or product(VALUES, repeat=4):
        (x, v, r, last), cost = point, 0.0
        for u in sequence:
            cost += (x - r) ** 2 + r * u - 3 + 0.05 * (u - last) ** 2
            x, v = x + 0.4 * v, 0.9 * v + 0.5 * u
            cost += 2 * max(v - 0.5, 0) if abs(x) <= 1.1 and abs(u - last) < 1.001 else np.inf
            last = u
        least[sequence[0]] = min(least[sequence[0]], cost + 2 * v**2 - 1)
    return np.array(list(least.values()))


def using(monkeypatch, solver, settings, **options):
    monkeypatch.setattr(selection, "SOLVERS", (solver,))
    return mpc_of(settings | {"solver": options})


@pytest.mark.parametrize(
    ("solver", "compiled"),
    [(Enumeration, True), (Enumeration, False), (Miqp, True), (Bonmin, True)],
)
def test_each_solver_finds_the_optimum_of_brute_force(monkeypatch, solver, compiled):
    with using(monkeypatch, solver, PLANT, compile=compiled) as mpc:
        points = mpc.model.draw(np.random.default_rng(0), 4 if solver is Bonmin else 30)
        points[0] = [1, 1, 0, 1.2]  # which runs into the bound
        assert set(points[:, 3]) <= set(VALUES)
        expected = np.array([brute_force(point) for point in points])
        for point, least in zip(points, expected.min(axis=1), strict=True):
            solution = mpc.solve(point)
            assert solution.status == ("solved" if np.isfinite(least) else "infeasible")
            if solution.solved:
                assert solution.cost == pytest.approx(least, abs=1e-5)
                assert solution.proven
                own = brute_force(point, [tuple(solution.policy[:, 0])])
                assert own.min() == pytest.approx(least, abs=1e-5)
                assert solution.states == pytest.approx(
                    mpc.rollout(point, solution.policy), abs=1e-5
                )
        if solver is not Bonmin:
            found = mpc.solver.solve_each_choice(mpc.nlp.parameter(points))
            assert found.costs * mpc.scaling.cost == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("solver", "compiled"), [(Enumeration, False), (Miqp, False)])
def test_blocks_hold_a_discrete_input(monkeypatch, solver, compiled):
    sequences = [(a, b, b, b) for a, b in product(VALUES, repeat=2)]
    with using(monkeypatch, solver, PLANT | {"blocks": [1, 3]}, compile=compiled) as mpc:
        for point in ([0.2, -0.3, 0.5, 0.1], [-0.5, 0.1, -0.2, 1.2]):
            least = brute_force(point, sequences).min()
            assert mpc.solve(np.array(point)).cost == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize(("gain", "name"), [(0, "miqp"), (0.1, "bonmin")])
def test_a_relay_beside_a_continuous_input(gain, name):
    def cost(w, relays, x):
        total = 0.1 * np.sum(np.diff(relays) ** 2)
        for relay, own in zip(relays, w, strict=True):
            total += (x - 1) ** 2 + 0.3 * own**2
            x = 0.9 * x + 0.5 * relay + own + gain * np.sin(x)
        return total + (x - 1) ** 2

    equation = f"0.9 * x + 0.5 * relay + w + {gain} * sin(x)"
    with mpc_of(MIXED | {"next": {"x": equation}}) as mpc:
        assert mpc.solver_name == name
        for x in (-1.5, 0.7, 1.9):
            least = min(
                minimize(cost, np.zeros(3), (relays, x), bounds=[(-0.6, 0.2)] * 3, tol=1e-12).fun
                for relays in product([0, 1.5], repeat=3)
            )
            solution = mpc.solve(np.array([x]))
            assert solution.cost == pytest.approx(least, abs=1e-5)
            assert set(solution.policy[:, 0]) <= {0, 1.5}
            assert solution.proven == (name == "miqp")


def test_lower_bounds_hold_and_are_found_for_usual_costs():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    cases = [
        (0.5 * (x[0] - p) ** 2 + ca.fabs(x[1]) / 2 - 3 * p, -6),
        (x.T @ ca.DM([[2, -1], [-1, 2]]) @ x + x[0] ** 4 + 1, 1),
        (p * ca.fmax(x[0], -1), -2),
        (x.T @ ca.DM([[1, 2], [2, 1]]) @ x, -np.inf),
        ((1 - p) * x[0] ** 2, -np.inf),
        (x[0] ** 2 - x[1], -np.inf),
    ]
    for expression, least in cases:
        assert float(ca.Function("f", [p], [lower_bound(expression, x)])(2)) == least


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"values": [1]}, "at least two values"),
        ({"values": [0, 1, 1]}, "1 is listed twice"),
        ({"values": [1e6, 1e6 + 1]}, "too close"),
        ({"values": [0, 1], "bounds": [0, 2]}, "takes the place of `bounds`"),
        ({"values": [0, 1, 3], "max_step": 1}, "never change between 1 and 3"),
    ],
)
def test_mistakes_in_the_values_are_named(entry, message):
    with pytest.raises(UserError, match=message):
        system_of(PLANT | {"inputs": {"u": entry}})
