"""Configs that are short as text, and too large once they are written out."""

import pytest
import yaml
from helpers import SCALAR, configured, system_of

from manifold_mpc.config.reading import document
from manifold_mpc.errors import UserError
from manifold_mpc.model import symbols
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
@pytest.mark.slow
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


def test_only_the_definitions_that_are_used_count_towards_a_systems_limit():
    define = {"a[i=0..299]": LONG}  # 2.4 million characters
    with pytest.raises(UserError, match="limit of 2,000,000 characters"):
        system_of(SCALAR | {"define": define} | with_cost("u^2 + sum(a[i], i=0..299)"))
    model = Model(system_of(SCALAR | {"define": define} | with_cost("u^2 + a[7]")))
    assert float(model.function("cost", model.stage_cost)(2, 1, [])) == 8001


def test_a_definition_is_built_only_when_it_is_needed(monkeypatch):
    built, evaluate = [], symbols.evaluate
    monkeypatch.setattr(symbols, "evaluate", lambda *args: built.append(args) or evaluate(*args))
    scope = symbols.build_scope(system_of(SCALAR | {"define": {"a": "2 * b", "b": 3, "c": 4}}))
    assert "c" in scope
    assert (float(scope["a"]), len(built)) == (6, 2)


def test_an_unused_definition_with_an_unknown_name_is_still_refused():
    with pytest.raises(UserError, match=r"define\.a: unknown name 'nothing'"):
        Model(system_of(SCALAR | {"define": {"a": "2 * nothing"}}))


def test_the_number_of_systems_is_limited():
    with pytest.raises(UserError, match="the limit is 1,000"):
        configured({"systems": {f"s{i}": SCALAR for i in range(1001)}})


@pytest.mark.parametrize("libyaml", [True, False])
def test_deep_nesting_is_refused_with_either_parser(tmp_path, monkeypatch, libyaml):
    monkeypatch.setattr(yaml, "__with_libyaml__", libyaml and yaml.__with_libyaml__)
    (tmp_path / "deep.yaml").write_text("a:\n" + "- " * 200_000 + "1\n")
    with pytest.raises(UserError, match="too deeply nested"):
        document.read(tmp_path / "deep.yaml")
