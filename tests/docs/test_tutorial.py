"""The code in the tutorials, run as a reader would run it."""

import os
import re
import runpy
import shutil
import sys
import sysconfig

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import ENV, ROOT, call, table, write
from pages import DOCS, code_blocks

import manifold_mpc
from manifold_mpc.config.reading.overlays import merge

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler"),
]


def follow(language, text, folder, env=None):
    """Does what a tutorial asks for with one block of code, and returns what that printed."""
    if language == "c":
        (folder / "main.c").write_text(text)
    elif language == "python":
        return call("python", "-c", text, cwd=folder, env=env)
    elif language == "sh" and "pip install" not in text:
        return call("bash", "-e", "-c", text, cwd=folder, env=env)
    return ""


def test_the_first_tutorial_from_a_wheel_in_a_folder_with_a_space(tmp_path):
    folder = tmp_path / "my plant"
    venv = folder / "venv"
    call(sys.executable, "-m", "venv", "--without-pip", venv, cwd=tmp_path)
    packages = next(venv.glob("lib/*/site-packages"))
    call(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    install = ["--python", venv / "bin/python", "install", "--no-deps", "--no-index"]
    call(sys.executable, "-m", "pip", *install, *tmp_path.glob("*.whl"), cwd=tmp_path)
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    env = {"PATH": f"{venv / 'bin'}{os.pathsep}{ENV['PATH']}", "PYTHONPATH": ""}
    assert str(packages) in call(
        "python", "-c", "import manifold_mpc as m; print(m)", cwd=folder, env=env
    )

    page = DOCS / "tutorials/first-controller.md"
    printed = []
    for language, text in code_blocks(page):
        if language == "yaml":  # fewer steps, and in the encoding that PowerShell writes
            quicker = (
                text + "    stress: {sample: 40}\ncontrollers: {auto: {steps: 400, shrink: 1}}\n"
            )
            (folder / "config.yaml").write_text(quicker, "utf-16")
        else:
            printed.append(follow(language, text, folder, env))
    assert table(folder, "verdicts")["verdict"].tolist() == ["pass"]
    assert "provisional verdict" in "".join(printed)
    assert (folder / "heater.png").is_file()
    assert "Use auto (alpha)" in (folder / "results/report.html").read_text()
    in_c, in_python = (float(re.search(r"duty (\S+)", text)[1]) for text in printed[-2:])
    assert in_c == pytest.approx(in_python, rel=1e-3)
    assert in_python == pytest.approx(4180 * 2e-2 * 30, rel=0.05)  # the steady state's heat balance


def test_the_output_feedback_tutorial_holds_the_tclab_simulator_at_its_set_points(tmp_path):
    examples = shutil.copytree(ROOT / "examples", tmp_path / "examples")
    config = yaml.safe_load((examples / "tclab.yaml").read_text())
    small = {
        "stress": {"starts": 60, "sample": 5},
        "uncertain": {"gain1": None, "lag": None},
        "sampling": {"trajectories": 50, "unseen": 2},
        "closed_loop": {"starts": 2},
    }
    quicker = {
        "run": {"embeddings": []},
        "controllers": {"auto": {"rounds": 1, "steps": 150, "shrink": 0, "policies": 30}},
        "systems": {"tclab": small},
    }
    write(examples / "tclab.yaml", merge(config, quicker))

    printed = ""
    for language, text in code_blocks(DOCS / "tutorials/output-feedback.md"):
        if language == "yaml":  # an excerpt of the example
            assert yaml.safe_load(text).items() <= config["systems"]["tclab"].items()
        printed += follow(language, text, tmp_path)
    heaters = np.array(re.findall(r"^Q1 (\S+) Q2 (\S+)$", printed, re.MULTILINE), float)
    assert heaters.shape == (3, 2)
    assert (heaters > 30).all()  # the board is 13 K and more below its set points
    assert (tmp_path / "tclab.png").is_file()

    results = tmp_path / "results/tclab"
    folder = results / "tclab/alpha/controllers/auto"
    log = runpy.run_path(examples / "drive.py")["drive"]("tclab", folder)
    assert np.abs(log.errors_at_rest()).max() < 0.15
    assert np.abs(log.followed - log.references)[:, -40:].mean() < 0.15
    loop = manifold_mpc.load(folder / "controller.npz").start()
    assert (loop.measurements, loop.references) == (["T1", "T2"], ["r1", "r2"])
    assert pd.read_csv(results / "tables/verdicts.csv")["c_gap"].item() < 3e-4
    assert pd.read_csv(results / "tables/margins.csv")["side"].tolist() == ["below", "above"]
    assert "in simulation with noise and model mismatch" in (results / "report.html").read_text()
