"""The tutorial's commands, from the wheel, outside the checkout, in a folder with a space."""

import os
import re
import shutil
import sys
import sysconfig

import pytest
from helpers import ENV, ROOT, call


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_tutorial_from_a_wheel(tmp_path):
    folder = tmp_path / "my plant"
    venv = folder / "venv"
    call(sys.executable, "-m", "venv", "--without-pip", venv, cwd=tmp_path)
    packages = next(venv.glob("lib/*/site-packages"))
    call(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    install = ["--python", venv / "bin/python", "install", "--no-deps", "--no-index"]
    call(sys.executable, "-m", "pip", *install, *tmp_path.glob("*.whl"), cwd=tmp_path)
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    env = {"PATH": f"{venv / 'bin'}{os.pathsep}{ENV['PATH']}"}
    assert str(packages) in call(
        "python", "-c", "import manifold_mpc as m; print(m)", cwd=folder, env=env
    )

    printed = []
    blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    for language, text in blocks:
        if language == "yaml":  # fewer steps, and in the encoding that PowerShell writes
            (folder / "config.yaml").write_text(
                text + "controllers: {auto: {steps: 300}}\n", "utf-16"
            )
        elif language == "c":
            (folder / "main.c").write_text(text)
        elif language == "python":
            printed.append(call("python", "-c", text, cwd=folder, env=env))
        elif language == "sh" and "pip install" not in text:
            printed.append(call("bash", "-e", "-c", text, cwd=folder, env=env))
    assert "Use auto (alpha)" in (folder / "results/report.html").read_text()
    in_c, in_python = (float(re.search(r"duty (\S+)", text)[1]) for text in printed[-2:])
    assert in_c == pytest.approx(in_python, rel=1e-3)
    assert in_python == pytest.approx(4180 * 2e-2 * 30, rel=0.05)  # the steady state's heat balance
