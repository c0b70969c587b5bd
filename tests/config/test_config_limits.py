"""The limit that a message names is one that the key accepts."""

import math
import re
from typing import get_args

import numpy as np
import pytest
from helpers import SCALAR, configured, mpc_of, system_of
from pydantic import TypeAdapter, ValidationError

from manifold_mpc.config.base import Section
from manifold_mpc.errors import UserError


def subclasses(cls):
    return {each for child in cls.__subclasses__() for each in {child, *subclasses(child)}}


def holds_integers(annotation):
    return annotation is int or any(map(holds_integers, get_args(annotation)))


def named_limits(adapter, value):
    try:
        adapter.validate_python(value)
    except ValidationError as error:
        contexts = [each.get("ctx", {}) for each in error.errors()]
        return [each[side] for each in contexts for side in ("ge", "le") if side in each]
    return []


def test_every_integer_key_accepts_the_limit_that_it_names():
    checked = set()
    for section in subclasses(Section):
        for key, field in section.model_fields.items():
            if not holds_integers(field.annotation):
                continue
            adapter = TypeAdapter(field.rebuild_annotation())
            for shaped in (lambda number: number, lambda number: [number]):
                for extreme in (-1e30, 1e30):
                    for limit in named_limits(adapter, shaped(extreme)):
                        assert not named_limits(adapter, shaped(limit)), (section, key)
                        checked.add(key)
    assert {"horizon", "rounds", "delay", "landmarks", "encoder_layers", "seed"} <= checked


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"horizon": 1e12}, "above the limit of 1,000."),
        ({"control_horizon": 1e12}, "cannot exceed the horizon, 1."),
        ({"sampling": {"trajectories": 1e12}}, "limit of 5,000,000 policies"),
        ({"solver": {"max_iterations": 1e12}}, "above the limit of 10,000,000."),
    ],
)
def test_the_limits_of_a_system(change, words):
    with pytest.raises(UserError, match=re.escape(words)):
        system_of(SCALAR | change)


def test_the_limit_on_rounds():
    with pytest.raises(UserError, match=r"rounds: .* is above the limit of 50\."):
        configured({"controllers": {"auto": {"rounds": 1e8}}})


@pytest.mark.parametrize("seconds", [1e10, math.inf, "inf"])
def test_a_time_limit_that_is_never_reached(seconds):
    with mpc_of(SCALAR | {"solver": {"name": "ipopt", "time_limit": seconds}}) as mpc:
        solution = mpc.solve(np.ones(1))
    assert solution.status == "solved"
    assert solution.policy[0, 0] == pytest.approx(-0.5)
