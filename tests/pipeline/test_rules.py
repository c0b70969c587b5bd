"""What every rule must have, and what reading the Snakefile may import."""

import re
import sys

import pytest
from helpers import ROOT, SCALAR, call, write

from manifold_mpc.pipeline.provenance.receipts import Receipt

RULES = {
    name: body
    for file in (ROOT / "workflow/rules").glob("*.smk")
    for name, body in re.findall(r"^rule (\w+):\n((?: .*\n)+)", file.read_text(), re.MULTILINE)
}


def names_under(directive, body):
    block = re.search(rf"^    {directive}:\n((?:     .*\n)+)", body, re.MULTILINE)[1]
    return set(re.findall(r"^ {8}(\w+)=", block, re.MULTILINE))


def test_each_script_has_one_rule():
    assert sorted(RULES) == sorted(file.stem for file in ROOT.glob("workflow/scripts/*/*.py"))


@pytest.mark.parametrize("name", sorted(RULES))
def test_a_rule_passes_its_own_settings_and_all_its_files_to_its_script(name):
    """A file that the command leaves out is not in the receipt, so damage to it goes unnoticed."""
    body = RULES[name]
    assert body.startswith('    """')
    for helper in ("if_outdated", "settings", "receipt_file", "needs.memory", "needs.minutes"):
        assert f'={helper}("{name}")' in body
    assert re.search(rf'run_script\("\w+/{name}\.py"\)', body)
    before, after = body.partition("    shell:")[2].split(" -- ")
    inputs = set(re.findall(r"--(\w+) \{input\.\1:q\}", before))
    outputs = set(re.findall(r"--(\w+) \{output\.\1:q\}", after))
    assert inputs == names_under("input", body) - {"outdated"}
    assert outputs == names_under("output", body)


def test_a_job_finds_the_receipt_that_the_run_planned(tmp_path):
    results = tmp_path / ".made_from" / "logs"
    planned = Receipt.of_job(results, "fit", {"system": "logs", "map": "a.b"})
    assert Receipt.at(planned.path) == planned
    assert Receipt.of_job(results, "fit", {"map": "a.b", "system": "logs"}) == planned


@pytest.mark.slow
def test_snakemakes_own_process_does_not_import_torch(tmp_path):
    layer = {
        "run": {"controllers": ["auto", "tuned", "ridge"]},
        "systems": {"plant": SCALAR},
        "regressors": {"ridge": {"kind": "estimator", "estimator": "sklearn.linear_model.Ridge"}},
        "controllers": {"ridge": {"kind": "direct", "regressor": "ridge"}},
    }
    script = """
import atexit, sys
from snakemake.cli import main
atexit.register(lambda: print("torch:", "torch" in sys.modules))
main(sys.argv[1:])
"""
    config = write(tmp_path / "mine.yaml", layer)
    options = ["-s", ROOT / "Snakefile", "--dry-run", "--configfile", config]
    output = call(sys.executable, "-c", script, *options, cwd=tmp_path)
    assert "map=direct-ridge" in output
    assert "torch: False" in output
