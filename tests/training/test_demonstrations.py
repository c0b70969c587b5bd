"""The data that `auto` learns from."""

import numpy as np
import pytest
from helpers import SCALAR, mpc_of
from training.training_helpers import demonstrations_of

from manifold_mpc.config.sampling import History
from manifold_mpc.features.view import View
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.training.data.relabelling import relabel
from manifold_mpc.training.data.validation_set import solve_validation_set
from manifold_mpc.training.data.visited_states import solve_along_rollouts


def loop_of(mpc, law):
    return NominalLoop(CostEvaluator(mpc.model), law, View(mpc.model, ["x"]), np.ones((2, 1)))


def test_measurement_noise_stays_out_of_the_steady_states():
    mpc = mpc_of(SCALAR)
    view = View(mpc.model, History(measure=["x"], history=0, noise={"x": 0.1}))
    _, solved = solve_validation_set(mpc, 20, 5, 40, np.random.default_rng(0))
    first = demonstrations_of(np.ones((1, 1)), np.ones((1, 1)))
    demonstrations = first.with_aggregated([solved], view, mpc.model)
    errors = np.abs(demonstrations.x - demonstrations.points)
    assert errors[demonstrations.at_steady_state].max() == 0
    assert errors[~demonstrations.at_steady_state].mean() == pytest.approx(0.08, abs=0.03)


def test_the_states_that_the_controller_visits_get_the_mpcs_inputs():
    """The controller takes x to 0.9 x, and the MPC's input is -x / 2."""
    mpc = mpc_of(SCALAR)
    loop = loop_of(mpc, lambda x: -0.1 * x)
    first, second = solve_along_rollouts(mpc, loop, np.array([[1.0], [-1], [0.5]]), 40, budget=15)
    assert (len(first.solves), len(second.solves)) == (12, 3)
    assert first.points[:, 0] == pytest.approx(0.9 ** np.arange(12), abs=1e-6)
    assert [each.policy[0, 0] for each in first.solves] == pytest.approx(-first.points[:, 0] / 2)


@pytest.mark.parametrize("tilt", [0, 0.2])
def test_policies_in_either_of_two_wells_end_up_in_one(tilt):
    """The wells lie near u = 1 and u = -1. A tilt deepens the second; else the network picks."""
    mpc = mpc_of(SCALAR | {"cost": {"stage": f"(u^2 - 1)^2 + {tilt} * u"}})
    rng, roots = np.random.default_rng(0), np.roots([4, 0, -4, tilt]).real
    x, inputs = rng.uniform(-1, 1, (40, 1)), np.resize([roots.max(), roots.min()], (40, 1))
    demonstrations = demonstrations_of(x, inputs, ((inputs**2 - 1) ** 2 + tilt * inputs)[:, 0])
    loop, predicted = loop_of(mpc, lambda x: 0.3 + 0 * x), np.full((40, 1), 0.3)
    found = relabel(mpc, loop, demonstrations, predicted, np.arange(40), budget=999, rng=rng)
    for row, solution in found.solutions.items():
        inputs[row] = solution.policy[0]
    assert inputs == pytest.approx(roots.min() if tilt else 1, abs=1e-4)
