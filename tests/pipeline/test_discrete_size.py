"""`check` refuses a discrete problem whose solves would take too long. The clock is replaced."""

import pytest
from helpers import system_of

from manifold_mpc.errors import ConfigError
from manifold_mpc.pipeline import discrete_size

RELAY = {
    "states": {"x": {"sample": [0, 1]}},
    "inputs": {"u": {"values": [0, 1]}},
    "next": {"x": "sin(x) + u"},
    "cost": {"stage": "(x - 1)^2"},
}


@pytest.fixture(autouse=True)
def a_millisecond_for_each_sequence(monkeypatch):
    def seconds(mpc):
        return 1e-3 * 2 ** sum(mpc.nlp.free_stages)

    monkeypatch.setattr(discrete_size, "_seconds_per_solve", seconds)


def test_a_problem_of_an_hour_is_accepted():
    assert discrete_size.refuse_if_too_large(system_of(RELAY | {"horizon": 12}), 1000) is None


def test_the_refusal_names_a_horizon_that_takes_under_an_hour():
    # 1,000 solves of 2^16 sequences take 18 hours, and those of 2^11 take 34 minutes.
    with pytest.raises(ConfigError, match=r"18 hours.*write `horizon: 11`"):
        discrete_size.refuse_if_too_large(system_of(RELAY | {"horizon": 16}), 1000)
