"""Configs that are short as text, and too large once they are written out."""

import pytest
from helpers import SCALAR, configured, system_of

from manifold_mpc.config.reading import document
from manifold_mpc.errors import UserError
from manifold_mpc.model.model import Model

LONG = "+".join(["x^2"] * 2000)


def with_cost(stage):
    return {"cost": {"stage": stage}}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (with_cost(f"sum(sum({LONG}, i=0..499), j=0..499)"), "limit of 10,000 characters"),
        (with_cost("sum(" * 600 + "x" + ", i=0..0)" * 600), "nested more than 100 deep"),
        (with_cost("sum(x, i=0.." * 600 + "0" + ")" * 600), "nested more than 100 deep"),
        (with_cost("sum(x, i=0..1e9)"), "at most 5,000 values"),
        ({"define": {f"a{i}_[i=0..4999]": 1 for i in range(2000)}}, "more than 5,000 names"),
        ({"define": {"a[i=0..4999]": LONG}}, "limit is 10,000,000 characters"),
        ({"constraints": [f"{LONG} <= 1"] * 20_000}, "limit is 10,000,000 characters"),
        ({"constraints": [f"{LONG} <= i for i=0..4999"]}, "limit is 10,000,000 characters"),
    ],
    ids=range(8),
)
def test_what_is_too_large_is_refused(change, words):
    with pytest.raises(UserError, match=words):
        system_of(SCALAR | change)


def test_the_systems_share_one_limit():
    system = SCALAR | {"define": {"a[i=0..499]": LONG}}  # four million characters
    with pytest.raises(UserError, match=r"systems\.s2\.define.* 10,000,000 characters"):
        configured({"systems": {f"s{i}": system for i in range(100)}})


@pytest.mark.parametrize(
    "text",
    [
        f"a: &a {'1+' * 10_000}1\nb: [{', '.join(['*a'] * 1000)}]",
        f"a: &a {'x' * 20_000}\nb: [{', '.join(['{*a : 1}'] * 1000)}]",
        "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(25)),
    ],
    ids=["text", "keys", "lists"],
)
def test_aliases_count_at_each_use(tmp_path, text):
    (tmp_path / "big.yaml").write_text(text)
    with pytest.raises(UserError, match=r"big\.yaml:\d+: too large with its aliases written out"):
        document.read(tmp_path / "big.yaml")


def test_many_sums_in_one_expression():
    equation = "+".join(["sum(x,i=0..1)"] * 700) + "+u"
    model = Model(system_of(SCALAR | {"next": {"x": equation}}))
    assert float(model.dynamics(2, 1, [])) == 2801


def test_a_long_chain_of_constants():
    system = system_of(SCALAR | {"define": {"a0": 0, "a[i=1..2000]": "a[i-1] + 1"}, "dt": "a2000"})
    assert system.dt == 2000
