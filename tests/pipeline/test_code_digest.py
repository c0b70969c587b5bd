"""Which code counts as a job's own, so that a change to it reruns the job."""

import json
import sys

import pytest
from helpers import ROOT, SCALAR, configured

from manifold_mpc.pipeline.planning.plan import Plan
from manifold_mpc.pipeline.planning.settings import Settings
from manifold_mpc.pipeline.provenance.code import code_files
from manifold_mpc.pipeline.provenance.fingerprints import file_digest


def counted(folder, files, choices=()):
    """The files of the package `lib` that count for a script that imports lib/a/first.py."""
    packages = dict.fromkeys(["__init__.py", "a/__init__.py", "b/__init__.py", "b/unused.py"], "")
    for name, text in (packages | files).items():
        (folder / "lib" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "lib" / name).write_text(text)
    (script := folder / "script.py").write_text("from lib.a.first import main")
    found = code_files(script, frozenset(choices), folder / "lib") - {script}
    return {str(file.relative_to(folder / "lib")) for file in found} - {"a/first.py"}


@pytest.mark.parametrize(
    "statement",
    [
        "import lib.b.second",
        "import os, lib.b.second as second",
        "import os, \\\n    lib.b.second",
        "from lib.b import second",
        "from lib.b import (  # (see below)\n    second as other,\n)",
        "from ..b import second",
        "from ..b.second import name",
        "def f():\n    from lib.b.second import name",
        'import_module("lib.b.second")',
        'import_module(\n    f"lib.b.{kind}"\n)',
        '"""We\nimport all of it."""\nimport lib.b.second',
    ],
)
def test_every_form_of_import_is_followed(tmp_path, statement):
    files = {"a/first.py": statement, "b/second.py": "from . import third", "b/third.py": ""}
    assert counted(tmp_path, files, choices=["second"]) == {"b/second.py", "b/third.py"}


def test_templates_count_in_any_folder_but_those_of_an_unused_subpackage_do_not(tmp_path):
    used = ["a/other.c.j2", "a/templates/layers/affine.j2", "templates/any.j2", "b/named.j2"]
    files = dict.fromkeys([*used, "b/unused.c.j2"], "") | {"a/first.py": 'render("b/named.j2")'}
    assert counted(tmp_path, files) == set(used)


@pytest.mark.parametrize("edited", ["own_ridge.py", "own_weights.py", "alpha.txt"])
def test_an_edit_to_a_users_estimator_changes_the_settings_of_its_fits(
    tmp_path, monkeypatch, edited
):
    (tmp_path / "own_ridge.py").write_text(
        "import own_weights\nfrom sklearn.linear_model import Ridge\nclass Own(Ridge): pass\n"
    )
    (tmp_path / "own_weights.py").write_text('def alpha(): return open("alpha.txt").read()\n')
    (tmp_path / "alpha.txt").write_text("1\n")
    monkeypatch.syspath_prepend(tmp_path)
    layer = {
        "run": {"controllers": ["own", "tuned"]},
        "systems": {"plant": SCALAR},
        "regressors": {"own": {"kind": "estimator", "estimator": "own_ridge.Own"}},
        "controllers": {"own": {"kind": "direct", "regressor": "own"}},
    }

    def settings_of_fits():
        file_digest.cache_clear()  # as in a new run
        fit = Settings(Plan(configured(layer)), ROOT / "workflow")("fit")
        view = {"system": "plant", "parametrization": "alpha"}
        return [json.loads(fit(view | {"map": name})) for name in ("direct-own", "joint-tuned")]

    own, other = settings_of_fits()
    assert set(own["sources"]) == {str(tmp_path / f"own_{n}.py") for n in ("ridge", "weights")}
    assert settings_of_fits() == [own, other]
    with (tmp_path / edited).open("a") as file:
        file.write("\n")
    assert settings_of_fits()[0] != own
    assert settings_of_fits()[1] == other
    assert "own_ridge" not in sys.modules
