import numpy as np
import pytest
from helpers import DATA, SCALAR, mpc_of, system_of

from manifold_mpc.config.problem import Problem
from manifold_mpc.config.reading import document
from manifold_mpc.errors import UserError
from manifold_mpc.model.linear import modes
from manifold_mpc.model.model import Model

MOTOR = document.read(DATA / "configs/continuous_linear.yaml").data["systems"]["motor"]
CONTINUOUS = MOTOR | {"linear": MOTOR["linear"] | {"continuous": True}}
RANGE = {"sample": [-1, 1]}


def test_a_continuous_motor_gets_the_sampled_lqr_input():
    with mpc_of(CONTINUOUS) as mpc:
        assert mpc.solve(np.array([1.0, 0.0])).policy[0, 0] == pytest.approx(-6.5925, abs=1e-4)
    system = system_of(CONTINUOUS)
    assert modes(system.linear, system.dt)["real"] == pytest.approx([1, np.exp(-0.05)])


def test_without_the_key_the_matrices_are_discrete():
    assert Model(system_of(MOTOR)).dynamics([1, 2], 3, []).full().ravel().tolist() == [2, 5]


@pytest.mark.parametrize("continuous", [False, True])
def test_disturbances_and_references(continuous):
    linear = {"A": -2, "B": 3, "E": [[5, 7]], "F": 11, "continuous": continuous}
    given = {"parameters": {"load": RANGE, "draught": RANGE}, "references": {"r": RANGE}}
    system = system_of(SCALAR | given | {"next": None, "linear": linear, "dt": 0.5})
    problem = Problem.model_validate_json(system.problem().model_dump_json())
    x, u, r, load, draught = 0.3, -0.2, 0.7, 0.1, -0.4
    forcing = 3 * u + 5 * load + 7 * draught + 11 * r
    expected = x / np.e + (1 - 1 / np.e) / 2 * forcing if continuous else -2 * x + forcing
    assert float(Model(problem).dynamics(x, u, [r, load, draught])) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("linear", "more", "message"),
    [
        ({"continuous": True}, {}, "dt: missing"),
        ({"E": 1}, {}, "linear.E: .*`parameters`, and there are none"),
        ({"F": [[1, 2]]}, {"references": {"r": RANGE}}, "linear.F: .*1 x 1"),
        ({"continuous": True, "A": 1e4}, {"dt": 1}, "linear.A: .*overflows"),
    ],
)
def test_mistakes(linear, more, message):
    with pytest.raises(UserError, match=message):
        system_of(SCALAR | more | {"next": None, "linear": {"A": 1, "B": 1} | linear})
