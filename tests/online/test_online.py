"""The order in which `online` reads its arguments."""

import numpy as np
import pandas as pd
import pytest
from helpers import mpc_of

from manifold_mpc import Controller, online
from manifold_mpc.config.evaluation import ClosedLoop, Studies
from manifold_mpc.config.sampling import History
from manifold_mpc.features.view import View
from manifold_mpc.runtime.layers import Affine
from manifold_mpc.simulation.baseline import random_baseline
from manifold_mpc.studies import constraints
from manifold_mpc.studies.context import StudyContext

RANGE = {"sample": [-1, 1]}
VALUES = {"x": 0.1, "v": -0.2, "r": 0.3, "r_ahead1": 0.7, "r_ahead2": -0.4, "d": 0.05}
VALUES |= {"u_previous": 0.25, "u_previous2": -0.15, "total": -0.1}


def plant(delay=0, preview=0, previous_input=False):
    """The best plan puts x on r, at the first step that the input reaches."""
    return {
        "states": {"x": RANGE | {"bounds": [-50, 50]}, "v": RANGE},
        "references": {"r": RANGE | {"preview": preview}},
        "parameters": {"d": RANGE},
        "inputs": {"u": {"bounds": [-9, 9], "delay": delay}},
        "previous_input": previous_input,
        "define": {"total": "x + v"},
        "next": {"x": "x + u + d", "v": "0.5 * v"},
        "horizon": 5,
        "cost": {"stage": "(x - r)^2"},
    }


def linear_law(mpc, parametrization):
    """Returns a controller that weighs each variable differently, and its gains."""
    view, horizon = View(mpc.model, parametrization), mpc.model.horizon
    gains = -0.1 / np.arange(1, len(view.variables) + 1)
    interface = view.interface(horizon, np.outer([-1, 1], np.ones(len(gains))))
    layer = Affine(np.tile(gains[:, None], horizon), np.zeros(horizon))
    return Controller([layer], interface, {}), gains


@pytest.mark.parametrize("previous_input", [False, True])
@pytest.mark.parametrize(("delay", "preview"), [(0, 0), (0, 2), (1, 0), (1, 2), (2, 1)])
def test_x_star_is_read_in_the_controllers_order(delay, preview, previous_input):
    with mpc_of(plant(delay, preview, previous_input)) as mpc:
        controller, gains = linear_law(mpc, ["x", "v"])
        x = [VALUES[name] for name in controller.variables]
        guard, solve = online.Guard(controller, mpc), online.WarmStart(controller, mpc)
        target = [0.3, 0.7, -0.4][min(delay + 1, preview)]
        best = target - VALUES["x"] - (delay + 1) * VALUES["d"] - sum([0.25, -0.15][:delay])
        for point in (x, VALUES, pd.Series(VALUES)[mpc.model.problem.point]):
            assert guard(point) == pytest.approx([gains @ x])
            assert solve(point).policy[0] == pytest.approx([best], abs=1e-5)
        assert online.SparseFeedback(controller)(x) == pytest.approx([gains @ x])


def test_other_parametrizations():
    with mpc_of(plant(delay=1, preview=1)) as mpc:
        full_state = [VALUES[name] for name in ("x", "v", "r", "r_ahead1", "d", "u_previous")]
        for own in (["total"], ["total", "v"], ["total", "v", "x"]):
            controller, gains = linear_law(mpc, own)
            x = [VALUES[name] for name in controller.variables]
            assert online.Guard(controller, mpc)(full_state) == pytest.approx([gains @ x])
        assert online.Guard(controller, mpc)(x) == pytest.approx([gains @ x])

        controller, gains = linear_law(mpc, ["v", "x"])
        x, guard = [VALUES[name] for name in controller.variables], online.Guard(controller, mpc)
        with pytest.warns(UserWarning, match=r"read as its x\*: v, x, r"):
            assert guard(x) == pytest.approx([gains @ x])
        with pytest.raises(ValueError, match="finite values of v, x, r, r_ahead1, d, u_previous"):
            guard(x[1:])
        with pytest.raises(ValueError, match="no value for d"):
            guard({name: value for name, value in VALUES.items() if name != "d"})


@pytest.mark.parametrize(
    ("changes", "parametrization", "reason"),
    [
        ({}, History(measure=["x"]), "holds a history"),
        ({"previous_input": True}, ["x", "v"], r"x\* ends in r, d\."),
        ({"define": {"gap": "x - v"}}, ["gap"], "no state or definition gap"),
        ({"inputs": {"u": {"bounds": [-1, 1]}, "w": {"bounds": [0, 1]}}}, ["x"], "inputs are u"),
    ],
)
def test_a_controller_that_does_not_fit_is_refused(changes, parametrization, reason):
    with mpc_of(plant() | changes) as other, mpc_of(plant()) as mpc:
        controller, _ = linear_law(other, parametrization)
        for strategy in (online.Guard, online.WarmStart):
            with pytest.raises(ValueError, match=reason):
                strategy(controller, mpc)


def test_in_a_study_an_idle_guard_costs_what_its_controller_does():
    with mpc_of(plant(delay=1, preview=2)) as mpc:
        baseline = random_baseline(mpc, ClosedLoop(steps=6, noise=0), 0, range(2))
        baselines = {"quiet": baseline, "noisy": baseline}
        context = StudyContext(linear_law(mpc, ["v", "x"])[0], mpc, baselines, Studies(), 0)
        ratios = {row["method"]: row["cost_ratio"] for row in constraints.study(context)["rows"]}
    assert ratios["guard"] == pytest.approx(ratios["none"])
