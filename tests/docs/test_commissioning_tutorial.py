"""The commissioning tutorial's commands, with small budgets for training and validation."""

import re
import shlex
import shutil
from contextlib import chdir, redirect_stdout
from io import StringIO
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import ROOT, call, table, write
from pages import DOCS, code_blocks

import manifold_mpc
from manifold_mpc import cli
from manifold_mpc.config.reading.overlays import merge

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler"),
]

# From the equations in the source of `tclab.TCLabModel`.
SIMULATOR = {
    "gain1": 20 * 200 / 5720,
    "gain2": 20 * 100 / 5720,
    "link": 20 / 100,
    "block": 20,
    "lag": 140,
}
SMALL = {
    "stress": {"starts": 40, "sample": 4},
    "sampling": {"trajectories": 50, "unseen": 2},
    "closed_loop": {"starts": 2, "steps": 30},
    "set_point_changes": 0,
}
QUICKER = {
    "controllers": {
        "auto": {"rounds": 1, "steps": 150, "shrink": 0, "policies": 30, "embedding": None}
    },
    "systems": {"board": SMALL},
}


def read(path):
    return yaml.safe_load(path.read_text())["systems"]["board"]


def execute(line, folder):
    """Returns a command's exit code and output. Ours run in this process, to save the imports."""
    program, *words = shlex.split(line)
    if program != "manifold-mpc" or words[0] == "run":
        return SimpleNamespace(code=0, text=call(program, *words, cwd=folder))
    with chdir(folder), redirect_stdout(StringIO()) as printed:
        return SimpleNamespace(code=cli.main(words), text=printed.getvalue())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return shutil.copytree(ROOT / "examples/commissioning", tmp_path_factory.mktemp("job") / "copy")


@pytest.fixture(scope="module")
def output_of(folder):
    """Follows the tutorial, and finds the outcome of the one command that has certain words."""
    config, outcomes = yaml.safe_load((folder / "board.yaml").read_text()), {}
    write(folder / "board.yaml", merge(config, QUICKER))
    for language, text in code_blocks(DOCS / "tutorials/commissioning.md"):
        if language == "yaml":  # an excerpt of the example
            assert yaml.safe_load(text).items() <= config["systems"]["board"].items()
        elif language == "c":
            (folder / "main.c").write_text(text)
        elif language == "sh":
            for line in text.splitlines():
                if line.startswith("manifold-mpc run"):  # each range costs a search for its margin
                    fitted = {"define": read(folder / "fitted.yaml")["define"]}
                    write(folder / "fitted.yaml", {"systems": {"board": fitted}})
                outcomes[line] = execute(line, folder)

    def output_of(*words):
        (found,) = [each for line, each in outcomes.items() if {*words} <= {*line.split()}]
        return found

    return output_of


def answers(outcome):
    return re.findall(r"\? ([A-Z]+)", outcome.text)


def test_the_step_test_gives_the_simulators_constants(output_of, folder):
    assert answers(output_of("identify", "step_test.csv")) == ["YES"] * 3
    assert read(folder / "fitted.yaml")["define"] == pytest.approx(SIMULATOR, rel=0.01)


def test_the_firmware_reaches_its_set_points_within_the_tuned_limit(output_of, folder):
    log = pd.read_csv(folder / "run.csv")
    errors = (log[["T1", "T2"]].to_numpy() - log[["r1", "r2"]].to_numpy()).reshape(3, -1, 2)
    assert np.abs(errors[:, -20:].mean(axis=1)).max() < 0.2
    assert log["Q1"].max() == 80


def test_the_firmware_and_its_evidence_carry_one_identifier(output_of, folder):
    identifier = re.search(r"controller (\S+)", output_of("simulator.py", "run.csv").text)[1]
    for page in ("results/report.html", "replay.html", "verify.html"):
        assert identifier in (folder / page).read_text()


def test_the_log_holds_with_the_tuned_values_and_not_without(output_of, folder):
    replayed = output_of("replay", "run.csv")
    assert (replayed.code, answers(replayed)) == (0, ["YES"] * 3)
    log = pd.read_csv(folder / "run.csv")
    for columns, answer in [({"effort": 0.03, "Q_max": 80}, "yes"), ({"effort": 0.03}, "no")]:
        log.assign(**columns).to_csv(folder / "columns.csv", index=False)
        inputs = manifold_mpc.replay(folder / "board.npz", folder / "columns.csv").inputs
        assert inputs.answer == answer
    assert "tuned values" in inputs.reason


def test_the_weak_heater_is_noticed_measured_and_refused(output_of, folder):
    replayed = output_of("replay", "worn.csv")
    assert (replayed.code, answers(replayed)[:2]) == (3, ["YES", "NO"])
    assert "`load1` left" in replayed.text
    worn = read(folder / "worn.yaml")["define"]
    assert worn == pytest.approx({"gain1": 0.6 * SIMULATOR["gain1"]}, rel=0.01)
    verified = output_of("verify")
    assert verified.code == 3
    # So small a run earns no pass on any board, so the cost must show the difference.
    on_worn_board = float(re.search(r"Mean cost ratio.*<= 1.01 +(\S+) +NO", verified.text)[1])
    assert table(folder, "verdicts")["cost_ratio"].item() < 1.03 < 1.1 < on_worn_board
