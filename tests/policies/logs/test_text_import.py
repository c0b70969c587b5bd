"""Importing policies from text files in their many forms."""

import pandas as pd
import pytest

from manifold_mpc.config.logs import Logs
from manifold_mpc.config.problem import Problem
from manifold_mpc.errors import UserError
from manifold_mpc.policies import table
from manifold_mpc.policies.logs.importing import import_policies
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
        ("x,T,u_1,u_2\n1,2,3,4", "Steps count from zero"),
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
