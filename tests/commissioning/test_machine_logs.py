"""A machine's log on a regular clock, and the page of a command."""

import numpy as np
import pytest

from manifold_mpc.commissioning.commands.options import assignments
from manifold_mpc.commissioning.logs import read_log
from manifold_mpc.commissioning.page import Finding, Table, write_page
from manifold_mpc.errors import UserError


@pytest.fixture
def read(tmp_path):
    def read(times, values=None, heading="time", dt=2.0, **options):
        values = range(len(times)) if values is None else values
        rows = "".join(f"{time},{value}\n" for time, value in zip(times, values, strict=True))
        (tmp_path / "log.csv").write_text(f"{heading},y (K)\n{rows}")
        return read_log(tmp_path / "log.csv", ["y"], ["absent"], dt=dt, **options)

    return read


def test_a_short_gap_is_filled_and_a_pause_ends_a_segment(read):
    log = read([0, 2, 4, 10, 12, 500, 502], [0, 1, "ERR", 3, 4, 5, 6])
    np.testing.assert_array_equal(log.values["y"], [0, 1, np.nan, np.nan, np.nan, 3, 4, 5, 6])
    assert log.rows.tolist() == [2, 3, 4, 0, 0, 5, 6, 7, 8]
    assert log.segments == [slice(0, 7), slice(7, 9)]
    assert log.when(5) == "time 10 (row 5)"
    assert log.notes[:2] == [
        "Cells without a valid number: 1 of y.",
        "2 sample(s) are missing in 1 gap(s).",
    ]


@pytest.mark.parametrize(
    ("times", "values", "heading"),
    [
        ([0, 2.1, 3.9, 7.7, 8, 10], range(6), "time"),
        ([10, 8, 6, 4, 2, 0], range(5, -1, -1), "time"),
        ([0, 2, 2, 4, 6, 8, 10], [0, 1, 1, 2, 3, 4, 5], "time"),
        ([0, 2, "", 4, 6, 8, 10], [0, 1, 9, 2, 3, 4, 5], "time"),
        (range(0, 12000, 2000), range(6), "Time (ms)"),
        (45000.5 + np.arange(6) * 2 / 86400, range(6), "date"),
        (range(40, 46), range(6), "step"),
        ("abcdef", range(6), "label"),
        ([f"2024-02-01 12:{2 * k:02}:00" for k in range(6)], range(6), "timestamp"),
        (["23:59:54", "23:59:56", "23:59:58", "0:00:00", "0:00:02", "0:00:04"], range(6), "time"),
    ],
)
def test_clocks_as_loggers_write_them(read, times, values, heading):
    log = read(times, values, heading)
    assert log.values["y"].tolist() == [0, 1, 2, 3, 4, 5]
    assert (log.dt, log.segments) == (2.0, [slice(0, 6)])


def test_a_log_keeps_a_sample_time_that_is_not_the_models(read):
    assert read([0, 0.5, 1, 1.5]).dt == 0.5


def test_mistakes_in_the_columns_are_named(read):
    with pytest.raises(UserError, match="--columns y=HEADING"):
        read([0, 2], columns={"y": "y_2"})
    with pytest.raises(UserError, match="unknown name 'z'"):
        read([0, 2], columns={"z": "y"})
    with pytest.raises(UserError, match=r"row 3.*may be a negative number"):
        read([0, 2], [1, "(2.5)"])
    with pytest.raises(UserError, match="holds no numbers"):
        read([0, 2, 4], ["", "", ""])


def test_a_column_that_another_name_uses_is_not_suggested(tmp_path):
    (log := tmp_path / "log.csv").write_text("T1,Q1\n20,5\n")
    with pytest.raises(UserError, match=r"unknown column 'r1'\. Valid: T1, Q1"):
        read_log(log, ["T1", "Q1", "r1"], dt=1)


def test_a_switch_may_mix_words_and_digits_but_a_word_is_no_reading(read):
    np.testing.assert_array_equal(read([0, 2, 4], [1, "off", "ON"]).values["y"], [1, 0, 1])
    np.testing.assert_array_equal(read([0, 2, 4], [1, "off", 7]).values["y"], [1, np.nan, 7])


def test_assignments_keep_a_comma_in_a_heading():
    assert assignments(["a=T, top,b=2", "c=3"], "--x") == {"a": "T, top", "b": "2", "c": "3"}
    with pytest.raises(UserError, match="NAME=VALUE"):
        assignments(["a"], "--x")


def test_users_text_stays_text_on_a_page(tmp_path):
    text = "<script>"
    parts = {"findings": [Finding(text, "pass", text)], "tables": [Table(text, [text], [[text]])]}
    write_page(tmp_path / "page.html", text, subject=text, notes=[text], **parts)
    page = (tmp_path / "page.html").read_text()
    assert text not in page
    assert page.count("&lt;script&gt;") == 9
