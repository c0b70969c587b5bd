"""Which unmeasured states `check` accepts."""

import pytest
from helpers import system_of

from manifold_mpc.errors import UserError


def plant(form, sensor=0.01, **equations):
    return {
        "states": {name: {"sample": [-2, 2]} for name in equations},
        "inputs": {"u": {"bounds": [-1, 1]}},
        form: equations,
        "dt": 1,
        "horizon": 5,
        "cost": {"stage": " + ".join(f"{name}^2" for name in equations)},
        "sensors": {"a": sensor},
    }


def oscillator(every, damping=0):
    """Its period is eight samples."""
    return plant("ode", {"every": every}, a=f"pi / 4 * b - {damping} * a", b="u - pi / 4 * a")


@pytest.mark.parametrize(
    "settings",
    [
        plant("ode", a="(2 * u - a) / 8", b="(3 * u - b) / 12"),
        plant("ode", a="a + u", b="a - 1000 * b", c="b - c / 500"),
        plant("next", a="a + u", b="a - 0.9 * b"),
        plant("ode", a="u - a", b="a - b - b^3"),
        plant("ode", a="u - a", b="c", c="a - b - 0.1 * c"),
        plant("ode", {"every": 1000}, a="a + b", b="u + 2 * b"),
        oscillator(every=3),
        oscillator(every=8, damping=0.1),
    ],
)
def test_a_detectable_plant_is_accepted(settings):
    assert system_of(settings).estimates


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (plant("ode", a="u - a", b="u", c="u - c"), r"reveal b\."),
        (plant("ode", a="u - a", b="u + b / 100"), r"reveal b\."),
        (plant("next", a="u", b="u - 1.1 * b"), r"reveal b\."),
        (plant("ode", a="u - a", b="c", c="u - b"), r"reveal b, c\."),
        (plant("ode", a="u - a", b="c - b + u", c="b - c"), r"reveal b, c\."),
        (plant("ode", a="u - a", b="u + b - b^3"), r"reveal b\."),  # it has two stable points
        (oscillator(every=4), r"every.*reveal b\..*another rate"),
        (oscillator(every=8), r"every.*reveal b\..*another rate"),
    ],
)
def test_an_unseen_mode_that_does_not_decay_is_refused_by_name(settings, message):
    with pytest.raises(UserError, match=message):
        system_of(settings)
