"""The tables of measured figures in the docs are those of the benchmarks' CSV files."""

import pytest
from benchmark_modules import load
from helpers import ROOT

tables = load("tables", folder="tools")
HEADER = "plant,seed,verdict,cost_ratio,worst_cost_ratio,weights,wall_seconds,"
HEADER += "commit_time,commit,processor"
NEW = """
cart,0,pass,1.001,1.01,1000,30,2026-02-01,0222222,chip
cart,1,fail,1.002,1.09,2000,50,2026-02-01,0222222,chip
cart,2,pass,1.009,1.02,9000,100,2026-02-01,0222222,chip
tank,0,error,,,,,2026-02-01,0222222,chip
"""
OLD = """
cart,0,pass,1.0,1.0,5,20,2026-01-01,1111111,chip
cart,1,pass,1.0,1.0,5,44,2026-01-01,1111111,chip
cart,2,pass,1.0,1.0,5,1,2026-01-01,1111111,another chip
tank,0,pass,1.0,1.0,5,70,2026-01-01,1111111,chip
"""


def baseline_table(name, rows, folder):
    (folder / "baseline.csv").write_text(HEADER + "\n" + rows)
    return tables.markdown(name, folder).splitlines()


def test_the_pages_show_what_the_csv_files_hold():
    for path in tables.pages():
        text = path.read_text(encoding="utf-8")
        assert text == tables.filled(text), f"{path} is out of date: run `make generated`"


def test_every_csv_file_is_shown_and_has_a_benchmark_that_writes_it():
    text = "".join(path.read_text(encoding="utf-8") for path in tables.pages())
    files = set()
    for name, table in tables.TABLES.items():
        file = table.get("file", name)
        assert tables.BEGIN.format(name) in text
        assert f'"{file}"' in (ROOT / f"benchmarks/{table['benchmark']}.py").read_text("utf-8")
        files.add(file)
    assert files == {path.stem for path in tables.RESULTS.glob("*.csv")}


def test_the_headline_summarizes_the_newest_commit_wherever_its_rows_are(tmp_path):
    assert baseline_table("headline", NEW + OLD, tmp_path)[2:] == [
        "| cart | 2 of 3 | 1.0020 | 1.090 | 2,000 | 50 |",
        "| tank | 0 of 1 |  |  |  |  |",
        "",
        "Measured with `python benchmarks/baseline.py` at commit 0222222 on chip.",
    ]


def test_wall_times_are_compared_on_the_runs_that_both_commits_finished(tmp_path):
    assert baseline_table("baseline_wall_times", NEW + OLD, tmp_path)[2:4] == [
        "| 1111111 | 2 | 2 | 64 | 1.00 |",
        "| 0222222 | 2 | 1 | 80 | 1.25 |",
    ]


@pytest.mark.parametrize(("name", "rows"), [("headline", ""), ("baseline_wall_times", NEW)])
def test_a_table_without_rows_says_so(name, rows, tmp_path):
    (line,) = baseline_table(name, rows, tmp_path)
    assert "not been measured" in line


@pytest.mark.parametrize(
    ("page", "message"),
    [
        ("<!-- table: typo -->\n<!-- end of table -->", "no table typo"),
        ("<!-- table: plants -->\nText.\n<!-- table: scale -->\n<!-- end of table -->", "lacks"),
    ],
)
def test_a_wrong_marker_is_refused_and_swallows_no_text(page, message):
    with pytest.raises(ValueError, match=message):
        tables.filled(page)
