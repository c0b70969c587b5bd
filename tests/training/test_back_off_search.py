"""The automatic back-off, for plants whose smallest one can be worked out by hand."""

import numpy as np
import pytest
from helpers import configured, system_of
from verdicts import HEATER, SLOW_HEATER, robust_settings

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.errors import UserError
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.preparation import open_mpc, prepare
from manifold_mpc.pipeline.planning.plan import Plan
from manifold_mpc.training.back_off.choice import choose_back_offs

pytestmark = pytest.mark.slow


def chosen(settings):
    system = system_of(settings)
    problem = system.problem(*system.sensors, *system.uncertain)
    return choose_back_offs(problem, robust_settings(system), Goal(), 16, seed=0)


def with_element(**changes):
    return HEATER | {"states": HEATER["states"] | {"H": HEATER["states"]["H"] | changes}}


def test_only_the_limit_that_is_reached_gets_the_back_off_that_the_gain_needs(tmp_path):
    """1.08 (200 - b) <= 200 needs b >= 14.8. The MPC that is prepared with it holds u = 200 - b."""
    settings = with_element(bounds=[-100, 200])
    back_offs = chosen(settings)
    lower, upper = back_offs.values
    assert lower == 0
    assert 200 - 200 / 1.08 <= upper <= 1.2 * (200 - 200 / 1.08)
    problem, files = system_of(settings).problem(), (tmp_path / "mpc.json", tmp_path / "mpc.so")
    prepare(problem, *files, back_offs)
    policy = open_mpc(problem, *files).solve(np.array([100, 50])).policy
    assert policy[0] == pytest.approx([200 - upper])


def test_a_linear_model_with_a_measured_disturbance_gets_one_too():
    """x+ = g u + d, and u = 1.5 - b for d = -0.5. So 1.1 (1.5 - b) <= 1.5, or b >= 0.136."""
    settings = {
        "states": {"x": {"sample": [-1, 1], "bounds": [None, 1]}},
        "inputs": {"u": {"bounds": [-5, 5]}},
        "parameters": {"d": {"sample": [-0.5, 0.5]}},
        "define": {"g": 1},
        "linear": {"A": [[0]], "B": [["g"]], "E": [[1]]},
        "horizon": 2,
        "cost": {"stage": "(x - 2)^2 + 1e-3 * u^2"},
        "uncertain": {"g": [0.9, 1.1]},
        "closed_loop": {"noise": 0, "steps": 16},
    }
    assert 0.15 / 1.1 <= chosen(settings).values[0] <= 1.2 * 0.15 / 1.1


def test_the_noise_gets_room_for_its_tail():
    """In 100,000 runs of 16 steps, a normal number exceeds 5.7 with a chance of 1%."""
    noisy = {"sensors": {}, "uncertain": {}, "closed_loop": {"noise": {"H": 1}, "steps": 16}}
    (back_off,) = chosen(HEATER | noisy).values
    assert 5.7 - 0.18 <= back_off <= 9


def test_a_back_off_by_hand_stays_and_its_cost_is_that_of_the_lower_temperature():
    """From H = 100 and T = 50, T+ = T / 2 + H / 4 with H = 200 - b from the first step on."""
    settings = with_element(sample=[100, 100.001], back_off=20)
    settings["states"]["T"] = {"sample": [50, 50.001]}

    def cost(element):
        block = np.append(50, element / 2 + (50 - element / 2) * 0.5 ** np.arange(15))
        return (block - 120) ** 2 + 1e-4 * element**2

    back_offs = chosen(settings)
    assert back_offs.values == [20]
    above_floor = (cost(200) - cost(200).min()).sum()
    expected = 1 + (cost(180) - cost(200)).sum() / above_floor
    assert back_offs.cost_ratio == pytest.approx(expected, rel=1e-3)


def test_a_constraint_that_is_never_approached_gets_none():
    back_offs = chosen(with_element(bounds=[None, 400]))
    assert (back_offs.values, back_offs.cost_ratio) == ([0], None)


def test_the_estimators_first_guess_needs_a_back_off_that_a_warm_up_saves():
    """The first estimate of H is up to 80 too low, which 0.9 H + u carries over."""
    (cold,) = chosen(SLOW_HEATER).values
    assert 72 <= cold <= 1.2 * 72
    warm = SLOW_HEATER | {"closed_loop": SLOW_HEATER["closed_loop"] | {"warm_up": 2}}
    assert chosen(warm).values[0] < 0.5


def test_each_limit_of_a_range_can_have_its_own_back_off():
    system = system_of(with_element(bounds=[0, 200], back_off=[1, 15]))
    assert Model(system).back_offs.tolist() == [1, 15]
    with pytest.raises(UserError, match="one for each limit, of which there are 1"):
        Model(system_of(with_element(back_off=[1, 15])))


@pytest.mark.parametrize(
    ("settings", "controller", "expected"),
    [
        (HEATER, "auto", (True, True)),
        (HEATER, "tuned", (False, False)),
        (with_element(back_off=0), "auto", (False, False)),
        (with_element(back_off=3), "tuned", (False, True)),
        (HEATER | {"sensors": {}, "uncertain": {}}, "auto", (False, False)),
    ],
)
def test_only_a_system_that_may_need_a_back_off_spends_a_job_on_it(settings, controller, expected):
    plan = Plan(configured({"run": {"controllers": [controller]}, "systems": {"plant": settings}}))
    assert (plan.finds_back_offs("plant"), plan.has_back_offs("plant")) == expected
