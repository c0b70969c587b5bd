"""Every benchmark starts, names a missing tool, and records where its figures come from."""

import csv
import re
import sys

import pytest
from benchmark_modules import load
from helpers import ROOT, call

SCRIPTS = sorted(path.stem for path in (ROOT / "benchmarks").glob("*.py"))


def exit_code(name, arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [f"{name}.py", *arguments])
    with pytest.raises(SystemExit) as leaving:
        load(name).main()
    return leaving.value.code


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_benchmark_imports_and_answers_help(name, monkeypatch, capsys):
    assert exit_code(name, ["--help"], monkeypatch) == 0
    assert load(name).__doc__.splitlines()[0] in capsys.readouterr().out
    assert f"| `{name}.py` |" in (ROOT / "benchmarks/README.md").read_text(encoding="utf-8")


def test_the_slurm_benchmark_answers_help(tmp_path):
    assert "usage:" in call("bash", ROOT / "benchmarks/slurm.sh", "--help", cwd=tmp_path)


@pytest.mark.parametrize(
    ("name", "program"),
    [
        ("cortex_m4", "qemu-system-arm"),
        ("large", "cc"),
        ("large_check", "cc"),
        ("latency", "cc"),
        ("plants", "cc"),
        ("policies", "cc"),
        ("release", "git"),
    ],
)
def test_a_missing_tool_is_named_before_any_work(name, program, monkeypatch, tmp_path):
    load(name)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert re.search(rf"needs .*\b{program}\b.* apt install", exit_code(name, [], monkeypatch))


def test_new_rows_replace_those_with_their_key_and_name_their_origin(tmp_path):
    records, file = load("support.records"), tmp_path / "figures.csv"
    file.write_text(
        "plant,cost,commit,processor\na,1,0123456,old\na,2,0123456,old\nb,3.0,1e5,old\n"
    )
    records.record(file, [{"plant": "a", "cost": 4}], key=["plant"])
    assert list(csv.reader(file.read_text().splitlines()))[1:] == [
        ["a", "4", records.commit(), records.processor()],
        ["b", "3.0", "1e5", "old"],
    ]


@pytest.mark.parametrize(
    ("value", "text"), [(14_949, "14900"), (15.04, "15.0"), (0.18349, "0.183"), (4e-16, "4.00e-16")]
)
def test_figures_are_rounded_to_significant_digits(value, text):
    assert load("support.records").significant(value) == text
