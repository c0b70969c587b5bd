import numpy as np
import pandas as pd
import pytest
from helpers import CART, SCALAR, mpc_of, system_of

from manifold_mpc.config.logs import Logs
from manifold_mpc.config.problem import Problem
from manifold_mpc.config.sampling import History
from manifold_mpc.errors import UserError
from manifold_mpc.features import determinacy
from manifold_mpc.features.parametrize import parametrize
from manifold_mpc.features.view import Sensor, View
from manifold_mpc.model.integrators.schemes import Scheme
from manifold_mpc.model.model import Model
from manifold_mpc.model.symbols import Symbols
from manifold_mpc.policies import table
from manifold_mpc.policies.audit import check_discretization
from manifold_mpc.policies.logs.importing import import_policies
from manifold_mpc.policies.sampling import Shard, solve_shard
from manifold_mpc.policies.spreadsheet import markdown, write_csv
from manifold_mpc.seeds import generator

PROBLEM = Problem(states=["x", "T"], inputs=["u"])
CLEAN = "x,T,u_0,u_1\n0.5,300,-1.25,1e-3\n-2,301.5,0,4\n"
VALUES = [[0.5, 300, -1.25, 1e-3], [-2, 301.5, 0, 4]]


def imported(folder, content, problem=PROBLEM):
    (folder / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    found = import_policies(Logs(data=str(folder / "log.csv")), problem, 0.25, generator(0))
    return found.table, found.notes


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r"),
        ('Prüfstand "2, x in °C\n\n' + CLEAN).encode("cp1252"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";"),
        CLEAN.replace("\n", ",,\n,,,,,\n\n"),
        "# " + CLEAN.replace(",", "   "),
        ' U_1 , t,"X",note,u_0\n1E-03 , 300,"0.5","a, b",\u22121.25\n+4,301.5,-2.,,0\n',
        'x,T,u_0,u_1\n"0,5",300,"-1,25","1e-3"\n-2,"301,5",0,4',
    ],
    ids=range(12),
)
def test_every_form_gives_the_clean_files_result(tmp_path, content):
    found, _ = imported(tmp_path, content)
    assert found[["x", "T", "u_0", "u_1"]].to_numpy().tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "\n1,abc,0,0", "row 5, column T: 'abc' is not a finite number"),
        (CLEAN + "1,,0,0", "row 4, column T: the cell is empty"),
        (CLEAN + "1,2,NaN,0", "row 4, column u_0"),
        (CLEAN + "1,1_000,0,0", "row 4, column T"),
        (CLEAN + "1,2,0", "row 4: 3 cells"),
        (CLEAN + "1,2,0,5,0,5", "row 4: 6 cells"),
        (CLEAN + '1,"1,234",0,0', "row 4, column T.*thousands"),
        ("x;T;u_0\n1;1.234;2", "row 2, column T: '1.234' is ambiguous"),
        ('x,T,u_0,note\n1,2,3,"open\n4,5,6,b\n7,8,9,c\n', "row 2: an open quote"),
        ("x,Temp,u_0\n1,2,3", "no column 'T'"),
        ("x,T,u_1,u_2\n1,2,3,4", "Moves count from zero"),
        ("x,T,u_0,u_2\n1,2,3,4", "no column 'u_1'"),
        ("x,T,x,u_0\n1,2,3,4", "both named 'x'"),
        ("x,T,u_0,status\n1,2,3,0", "row 2, column status.*ambiguous"),
        ("x,T,u_0,split\n1,2,3,trian", "Did you mean 'train'"),
        ("1,2,3\n", "no header row"),
        ("", "no header row"),
        ("x,T,u_0\n", "no rows"),
        (b"PK\x03\x04", "workbook"),
    ],
    ids=range(19),
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        imported(tmp_path, content)


def test_names_that_differ_in_case_only(tmp_path):
    found, _ = imported(tmp_path, "t,T,u_0\n1,2,3", Problem(states=["T", "t"], inputs=["u"]))
    assert found.loc[0, ["T", "t"]].tolist() == [2, 1]


def test_unsolved_rows_are_kept_and_their_text_stays_text(tmp_path):
    found, notes = imported(tmp_path, "x,T,u_0,status,extra\n1,2,3,Solved,a\n4,5,,=cmd(),b\n")
    write_csv(tmp_path / "policies.csv", found)
    assert table.read(tmp_path / "policies.csv")["status"].tolist() == ["solved", "'=cmd()"]
    assert any("not used: extra" in note for note in notes)
    assert r"\<b\> \| c" in markdown(pd.DataFrame({"a": ["<b>\n| c"]}))


def test_unseen_rows_share_no_trajectory_with_training(tmp_path):
    rows = "".join(f"run {i // 10},{i},{i},{i}\n" for i in range(200))
    found, _ = imported(tmp_path, "trajectory,x,T,u_0\n" + rows)
    unseen = found["split"] == "unseen"
    assert found["split"].value_counts().to_dict() == {"train": 120, "test": 40, "unseen": 40}
    assert not set(found["trajectory"][unseen]) & set(found["trajectory"][~unseen])


def sampled(folder, mpc, ranges):
    paths = [folder / f"{index}.npz" for index in range(len(ranges))]
    for path, (group, first, stop) in zip(paths, ranges, strict=True):
        solve_shard(mpc, Shard(0, group, first, stop, 4), path)
    return table.from_shards(paths, mpc.model.problem, 0.25, generator(0))


def test_sampling_does_not_depend_on_shards_and_round_trips(tmp_path):
    with mpc_of(CART) as mpc:
        whole = sampled(tmp_path, mpc, [("main", 0, 30), ("unseen", 0, 5)])
        parts = sampled(tmp_path, mpc, [("main", 0, 7), ("main", 7, 30), ("unseen", 0, 5)])
    pd.testing.assert_frame_equal(whole, parts)
    write_csv(tmp_path / "policies.csv", whole)
    pd.testing.assert_frame_equal(table.read(tmp_path / "policies.csv"), whole, check_exact=True)
    logs = Logs(data=str(tmp_path / "policies.csv"))
    again = import_policies(logs, mpc.model.problem, 0.5, generator(1)).table
    pd.testing.assert_frame_equal(again, whole.drop(columns="iterations"), check_exact=True)

    infeasible = table.census(whole, max_failures=0)["statuses"]["infeasible"]
    data = parametrize(whole, mpc.model.problem, ["position", "speed"], None, generator(0))
    assert infeasible > 0
    assert len(data.x) == len(whole) - infeasible


def test_too_many_failures_stop_the_run():
    rows = pd.DataFrame({"status": ["solved"] * 20 + ["restoration failed"] * 5, "split": "train"})
    with pytest.raises(UserError, match=r"5 of 25 solves failed.*restoration failed"):
        table.census(rows, 0.1)


def test_the_discretization_is_checked_on_the_sampled_states():
    model = Model(system_of({}, "cstr"))
    ignited = pd.DataFrame({"C_A": [0.1], "T_r": 1.5, "r": 0.5, "T_c_0": -2.0, "status": "solved"})
    assert check_discretization(ignited, model, Scheme("rk4", 16))["warnings"] == []
    with pytest.raises(UserError, match="substeps"):
        check_discretization(ignited, model, Scheme("rk4", 1))


def test_a_history_is_the_same_recorded_and_live():
    view = View(Symbols(system_of(SCALAR)), History(measure=["x"], history=2))
    x, u = np.array([[1.0], [2], [3], [4]]), np.array([[-1.0], [-2], [-3], [-4]])
    expected = [[1, 1, 1, 0, 0, 0], [2, 1, 1, -1, 0, 1], [3, 2, 1, -2, -1, 2], [4, 3, 2, -3, -2, 2]]
    assert view.variables == ["x", "x_lag1", "x_lag2", "u_lag1", "u_lag2", "history_length"]
    recorded = view.recorded(x[::-1], u[::-1], np.zeros(4), np.arange(4)[::-1], generator(0))
    assert recorded[::-1].tolist() == expected
    sensor = Sensor(view, generator(0))
    for k in range(4):
        assert sensor.read(x[k : k + 1])[0].tolist() == expected[k]
        sensor.applied(u[k : k + 1])


@pytest.mark.parametrize(
    ("variables", "warns"),
    [
        (lambda a, b: [a], True),
        (lambda a, b: [a, b**2], True),
        (lambda a, b: [a + b], False),
        (lambda a, b: [np.exp(4 * a), np.exp(4 * a) + 0.1 * b], False),
    ],
)
def test_a_parametrization_that_hides_the_policy_is_warned_of(variables, warns):
    points = np.random.default_rng(0).uniform(-1, 1, (1500, 2))
    moves = np.tanh(3 * points.sum(axis=1, keepdims=True))
    x = np.column_stack(variables(*points.T))
    assert bool(determinacy.warnings(x, points, moves, np.arange(1500))) == warns


def test_starts_leave_no_gaps():
    """The first 16 points of a Sobol' sequence fall one into each cell of a 4 by 4 grid."""
    model, shard = Model(system_of(CART)), Shard(3, "main", 0, 16, 1)
    starts = shard.starts(model)
    cells = np.floor(4 * (starts - [-5, -2]) / [10, 4])
    assert sorted(cells.tolist()) == [[i, j] for i in range(4) for j in range(4)]


@pytest.mark.parametrize(("text", "read"), [("=1+1", "'=1+1"), ('a, "b"', 'a, "b"')])
def test_a_large_table_is_written_exactly(tmp_path, text, read):
    values = np.random.default_rng(0).standard_normal(120_000) ** 9
    values[5] = np.nan
    write_csv(
        tmp_path / "big.csv", pd.DataFrame({"x": values, "status": ["solved", text] * 60_000})
    )
    found = pd.read_csv(tmp_path / "big.csv")
    np.testing.assert_array_equal(found["x"], values)
    assert found["status"].tolist() == ["solved", read] * 60_000
    assert (tmp_path / "big.csv").read_text().startswith("x,status\n")
