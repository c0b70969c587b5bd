"""Where discrete inputs end on orbits, a run that keeps switching is judged by its cost."""

import numpy as np
from helpers import mpc_of

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.features.view import View
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.comparison import compare
from manifold_mpc.validation.runs.monte_carlo import monte_carlo
from manifold_mpc.validation.runs.test_set import SolvedStates, solve_each, solve_test_set

# At r = 0, holding -1 or 1 costs nearly as much as switching. At r = 1, switching is cheaper.
PLANT = {
    "states": {"x": {"sample": [-2, 2]}, "before": {"sample": [-2, 2]}},
    "inputs": {"u": {"values": [-1, 1, 3]}},
    "references": {"r": {"sample": [0, 1]}},
    "next": {"x": "u", "before": "x"},
    "horizon": 2,
    "cost": {"stage": "x^2 + (1e-6 - r) * (x - before)^2 / 8"},
    "solver": {"compile": False},
}


def test_switching_is_a_fault_only_if_it_costs_more():
    mpc, points = mpc_of(PLANT), np.array([[2.0, 0, 0], [2.0, 0, 1]])
    initial = SolvedStates(points, solve_each(mpc, points), uniform=2)
    test_set, _ = solve_test_set(mpc, initial, sample=2, steps=20)
    assert test_set.on_orbit.tolist() == [False, True]
    baseline = MPCBaseline(mpc, test_set, 20, Goal())

    def fails(other_value):
        def law(x):
            return np.where(x[:, :1] > 0, -1.0, other_value)

        view = View(mpc.model, ["x", "before"])
        loop = NominalLoop(baseline.evaluator, law, view, mpc.model.box)
        return compare(baseline, monte_carlo(loop, points, baseline.steps), [0]).failed[0]

    assert not fails(1.0)
    assert fails(3.0)
