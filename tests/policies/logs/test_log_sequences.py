"""Logs without a clock, without previous inputs, or without a header."""

import numpy as np
import openpyxl
import pytest
from helpers import system_of

from manifold_mpc.errors import UserError
from manifold_mpc.features.parametrize import parametrize
from manifold_mpc.pipeline.trial import Trial
from manifold_mpc.policies.logs.importing import import_policies
from manifold_mpc.seeds import generator

RIG = {"states": ["y"], "references": ["r"], "inputs": {"u": {"bounds": [-999, 999]}}}
PAST = {"parametrizations": {"past": {"measure": ["y"], "history": 1}}}
POSITIONS = {"columns": {"r": 1, "y": 2, "u": 3}}


@pytest.fixture
def with_logs(tmp_path):
    def make(*texts, **keys):
        paths = [tmp_path / f"log{i}.txt" for i in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        return system_of(RIG | {"data": list(map(str, paths))} | keys)

    return make


def read(system):
    return import_policies(system, system, 0.25, generator(0))


def rows(*inputs, before=""):
    return "".join(f"{before}0.5,0.25,{u}\n" for u in inputs)


def serial(count=60):
    """Lines that follow the law u = r - 3 y + 2 y_lag1."""
    r, y = np.random.default_rng(0).uniform(-1, 1, (2, count))
    return [f"{a} {b} {c}\n" for a, b, c in zip(r, y, r - 3 * y + 2 * np.roll(y, 1), strict=True)]


@pytest.mark.parametrize("lost", [None, "# {}", "\n", "r y u\n"])
def test_a_history_is_built_from_consecutive_rows_and_not_across_a_lost_one(with_logs, lost):
    lines = serial()
    lines[20] = lost.format(lines[20]) if lost else lines[20]
    system = with_logs("r y u\n" + "".join(lines), **PAST)
    imported = read(system)
    data = parametrize(imported.table, system, system.views["past"], None, generator(0))
    x = dict(zip(data.interface.variables, data.x.T, strict=True))
    whole = x["history_length"] == 1
    assert np.flatnonzero(~whole).tolist() == ([0, 20] if lost else [0])
    assert data.policy[whole, 0, 0] == pytest.approx((x["r"] - 3 * x["y"] + 2 * x["y_lag1"])[whole])
    assert x["u_lag1"][whole] == pytest.approx(np.roll(data.policy[:, 0, 0], 1)[whole])
    assert "one trajectory" in imported.notes[-1]


@pytest.mark.parametrize(
    ("column", "stride", "keys"),
    [("step", 10, {}), ("trajectory", 1, {}), ("other", 1, {"consecutive": False})],
)
def test_a_history_that_no_row_has_is_refused_by_check_and_by_the_run(
    with_logs, column, stride, keys
):
    lines = [f"{i * stride} {line}" for i, line in enumerate(serial())]
    system = with_logs(f"{column} r y u\n" + "".join(lines), **PAST, **keys)
    with pytest.raises(UserError, match="`history: 1` needs 2 solved rows"):
        Trial(system, 1, 0)
    with pytest.raises(UserError, match="`history: 1` needs 2 solved rows"):
        parametrize(read(system).table, system, system.views["past"], None, generator(0))


def test_a_history_that_few_rows_have_is_warned_of(with_logs):
    lines = [f"{max(i, 2 * i - 6)} {line}" for i, line in enumerate(serial())]
    assert "Only" in Trial(with_logs("step r y u\n" + "".join(lines), **PAST), 1, 0).warnings[-1]


def test_consecutive_rows_hold_out_their_end(with_logs):
    table = read(with_logs("r y u\n" + "".join(serial()), consecutive=True)).table
    assert (table["split"] == "unseen").tolist() == [False] * 48 + [True] * 12


STEPS = "step,r,y,u\n" + "".join(f"{k},0.5,0.25,{k + 1}\n" for k in (0, 1, 2, 4, 5))
RUNS = "run,r,y,u\n"
SEQUENCES = {  # each input is one more than the one before it
    "no clock": (["r,y,u\n" + rows(1, 2, 3)], [2, 3]),
    "a blank line after each row": (["r,y,u\n" + rows(1, 2, 3).replace("\n", "\n\n")], [2, 3]),
    "a comment": (["r,y,u\n" + rows(1, 2) + rows(3, before="#") + rows(4, 5)], [2, 5]),
    "two files": (["r,y,u\n" + rows(1, 2), "r,y,u\n" + rows(7, 8)], [2, 8]),
    "one file has it": (["r,y,u\n" + rows(1, 2), "u_previous,r,y,u\n6,0,0,7"], [2, 7]),
    "a missing step": ([STEPS], [2, 3, 6]),
    "a missing time": ([STEPS.replace("step", "time")], [2, 3, 6]),
    "newest first": (["step,r,y,u\n2,0,0,3\n1,0,0,2\n0,0,0,1"], [2, 3]),
    "runs in turn": ([RUNS + "a,0,0,1\nb,0,0,7\na,0,0,2\nb,0,0,8"], [2, 8]),
    "a label used again": (
        [RUNS + rows(1, 2, before="a,") + rows(11, 12, before="b,") + rows(21, 22, before="a,")],
        [2, 12, 22],
    ),
    "a failed solve": (
        ["status,r,y,u\n" + rows(1, 2, before="ok,") + "fail,0,0,9\n" + rows(4, 5, before="ok,")],
        [2, 5],
    ),
}


@pytest.mark.parametrize("name", SEQUENCES)
def test_the_previous_input_is_that_of_the_sample_before(with_logs, name):
    texts, kept = SEQUENCES[name]
    imported = read(with_logs(*texts, previous_input=True))
    table = imported.table.query("status == 'solved'")
    assert table[["u_previous", "u_0"]].values.tolist() == [[u - 1, u] for u in kept]
    assert any("taken from the rows before" in note for note in imported.notes)


def test_a_delay_takes_as_many_rows(with_logs):
    text = "r,y,u\n" + rows(1, 2, 3, 4) + "\n" + rows(7, 8, 9)
    table = read(with_logs(text, inputs={"u": {"delay": 2}})).table
    found = table[["u_previous2", "u_previous", "u_0"]].values.tolist()
    assert found == [[1, 2, 3], [2, 3, 4], [7, 8, 9]]


TABLE = [[1.5, 2, 3], [1, 2, 3], [-4, 5.25, 6]]
PLAIN = "1.5,2,3\n1,2,3\n-4,5.25,6\n"
WITHOUT_HEADER = {
    "commas": PLAIN,
    "commas and spaces": PLAIN.replace(",", ", "),
    "spaces": PLAIN.replace(",", "  "),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": PLAIN.replace(",", "\t").replace(".", ","),
    "a delimiter at the end": PLAIN.replace("\n", ",\n"),
    "a banner and a line cut off": "Rig 2 ready\n\n7,3\n" + PLAIN,
    "further columns": PLAIN.replace("\n", ",on,9\n"),
}


@pytest.mark.parametrize("name", WITHOUT_HEADER)
def test_columns_by_position(with_logs, name):
    table = read(with_logs(WITHOUT_HEADER[name], **POSITIONS)).table
    assert table[["r", "y", "u_0"]].values.tolist() == TABLE


def test_positions_in_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Notes"])
    page = book.create_sheet("Run")
    for row in (["Rig"], *TABLE):
        page.append(row)
    book.save(path)
    table = read(system_of(RIG | POSITIONS | {"data": str(path)})).table
    assert table[["r", "y", "u_0"]].values.tolist() == TABLE


def test_a_clock_by_position(with_logs):
    text = "".join(f"2024-02-01 12:00:0{k}\t{k + 1}\t0\t0\n" for k in (0, 1, 2, 4, 5))
    system = with_logs(text, columns={"time": 1, "u": 2, "r": 3, "y": 4}, previous_input=True)
    assert read(system).table["u_previous"].tolist() == [1, 2, 5]


@pytest.mark.parametrize(
    ("header", "names"),
    [("0,1,2", (0, 1, 2)), ("101,102,103", (101, 102, 103)), ("r,2,1", ("r", 2, 1))],
)
def test_numbers_that_are_headings_stay_headings(with_logs, header, names):
    text = f"{header}\n{PLAIN}".replace("\n1,2,3", "")
    table = read(with_logs(text, columns=dict(zip("ryu", names, strict=True)))).table
    assert table[["r", "y", "u_0"]].values.tolist() == TABLE[::2]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (PLAIN, {}, "give each name's position"),
        (PLAIN, {"columns": {"r": 0, "y": 1, "u": 2}}, "count from 1"),
        (PLAIN, {"columns": {"r": 1, "y": 2, "u": 4}}, r"numbers in the column\(s\) 1, 2, 4"),
        (PLAIN, {"columns": {"r": 1, "y": 2}}, "position of u"),
        (PLAIN, {"columns": {"r": 1, "y": 2, "u": 2}}, "cannot be both"),
        (PLAIN + "1,x,3\n", POSITIONS, "row 4, column 2"),
        ("1.5,2x,3\n" + PLAIN, POSITIONS, "row 1, column 2"),
        (PLAIN + "1,3\n", POSITIONS, "row 4: 2 cells where other rows have 3"),
        ("r,y,v\n" + PLAIN, {"columns": {"u": 3}}, "Positions are for files without a header"),
        ("step,r,y,u\n0,1,1,1\n5,1,1,1", {"previous_input": True}, "no column for u_previous"),
        ("r,y,u\n" + PLAIN, {"previous_input": True, "consecutive": False}, "no column for u_prev"),
        (STEPS, {"previous_input": True, "columns": {"u_previous": "last"}}, "no column 'last'"),
    ],
    ids=range(12),
)
def test_what_cannot_be_read_is_named(with_logs, text, keys, message):
    with pytest.raises(UserError, match=message):
        read(with_logs(text, **keys))
