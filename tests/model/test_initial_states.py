"""Starts from a few variables, from a warm-up and from a log."""

import numpy as np
import pytest
from helpers import system_of

from manifold_mpc.errors import UserError
from manifold_mpc.model.model import Model

PAIR = {
    "states": {"T[i=0..1]": {"sample": [-1, 1]}},
    "references": {"r": {"sample": [2, 3]}},
    "inputs": {"u": {"bounds": [0, 1]}},
    "next": {"T0": "u", "T1": "T0 + 2 * u"},
    "horizon": 2,
    "cost": {"stage": "(T1 - r)^2 + u^2"},
}
ROWS = np.column_stack([np.arange(100) / 100, np.arange(100) / 200 + 0.125])


def drawn(starts, held_out=False, **changes):
    model = Model(system_of(PAIR | changes | {"starts": starts}))
    return model.draw(np.random.default_rng(0), 3000, held_out)


def log_of(folder, header="T0,T1", rows=ROWS, separator=",", mark="."):
    lines = [separator.join(f"{value:g}".replace(".", mark) for value in row) for row in rows]
    (folder / "log.csv").write_text("\n".join([header, *lines]))
    return {"log": str(folder / "log.csv")}


def test_profiles_follow_their_variables_and_the_references():
    t0, t1, r = drawn({"variables": {"a": [0, 0.5]}, "states": {"T[i]": "a + i * r / 10"}}).T
    assert t1 - t0 == pytest.approx(r / 10)
    assert np.quantile(t0, [0, 0.5, 1]) == pytest.approx([0, 0.25, 0.5], abs=0.02)


def test_a_warm_up_ends_where_the_plant_can_go():
    t0, t1, _ = drawn({"warm_up": 4}).T
    inputs = np.array([t0, t1 - 2 * t0])  # the last two
    assert -1e-12 <= inputs.min() < 0.01
    assert 0.99 < inputs.max() <= 1 + 1e-12
    assert 0.3 < np.isclose(*inputs).mean() < 0.7


def test_a_warm_up_applies_disturbances_and_keeps_a_rate_limit():
    changes = {
        "parameters": {"d": {"sample": [5, 6]}},
        "inputs": {"u": {"bounds": [0, 1], "max_step": 0.1}},
        "previous_input": True,
        "next": {"T0": "u", "T1": "T0 + d / 10"},
    }
    t0, t1, _, d, last = drawn({"warm_up": 3}, **changes).T
    assert last == pytest.approx(t0)
    assert np.abs(t1 - d / 10 - t0).max() == pytest.approx(0.1)


def test_validation_uses_rows_that_training_never_saw(tmp_path):
    seen, kept = (
        {tuple(row) for row in drawn(log_of(tmp_path), held_out)[:, :2].round(6)}
        for held_out in (False, True)
    )
    assert (len(seen), len(kept)) == (75, 25)
    assert seen | kept == {tuple(row) for row in ROWS.round(6)}


@pytest.mark.parametrize(
    ("style", "keys"),
    [
        ({"header": "T[0];T_1 (K)", "separator": ";", "mark": ","}, {}),
        ({"header": "right\tT0", "separator": "\t", "rows": ROWS[:, ::-1]}, {"T1": "right"}),
    ],
)
def test_a_log_as_others_write_it(tmp_path, style, keys):
    t0, t1, _ = drawn(log_of(tmp_path, **style) | {"columns": keys}).T
    assert t1 == pytest.approx(t0 / 2 + 0.125)


@pytest.mark.parametrize(
    ("style", "words"),
    [
        ({"header": "T0,other"}, "Name the one for T1"),
        ({"rows": ROWS[:10]}, "10 distinct rows"),
        ({"rows": np.insert(ROWS, 3, [0.5, np.nan], axis=0)}, "row 5, column T1"),
    ],
)
def test_a_bad_log_is_refused(tmp_path, style, words):
    with pytest.raises(UserError, match=words):
        drawn(log_of(tmp_path, **style))


@pytest.mark.parametrize(
    ("starts", "words"),
    [
        ({"variables": {"a": [0, 1]}}, "Give the states"),
        ({"states": {"T0": "T1", "T1": "1"}}, "T1, which has no value yet"),
        ({"states": {"T0": "sqrt(-r)"}}, "not finite"),
    ],
)
def test_mistakes_are_named(starts, words):
    with pytest.raises(UserError, match=words):
        drawn(starts)
