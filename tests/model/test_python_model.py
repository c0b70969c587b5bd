import py_compile
from pathlib import Path

import pytest
from helpers import SCALAR, system_of

from manifold_mpc.errors import UserError
from manifold_mpc.model.model import Model
from manifold_mpc.model.symbols import files_read

PLANT = """\
import colorsys, json
import casadi as ca
from parts.pump import GAIN

def equations(v):
    with open("runs.log", "a") as log:
        log.write("x")
    offset = float(ca.DM.from_file("offset.txt"))
    return {"ahead": GAIN * v["x"] + v["u"] + offset}
"""
PUMP = "import numpy as np\nGAIN = float(np.loadtxt('gain' + '.csv'))\n"


def plant(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return system_of(SCALAR | {"python": f"{folder}/plant.py:equations", "next": {"x": "ahead"}})


def ahead(system):
    return float(Model(system).dynamics(1, 0, []))


def test_modules_and_tables_beside_a_model_are_found_and_watched(tmp_path):
    files = {"plant.py": PLANT, "gain.csv": "2", "offset.txt": "10\n", "parts/pump.py": PUMP}
    system, before = plant(tmp_path, files), Path.cwd()
    py_compile.compile(tmp_path / "parts/pump.py")
    assert ahead(system) == 12
    assert files_read(system) == [tmp_path / name for name in files]
    runs = (tmp_path / "runs.log").read_text()
    assert files_read(system.problem()) == [tmp_path / name for name in files]
    assert ((tmp_path / "runs.log").read_text(), Path.cwd()) == (runs, before)

    (tmp_path / "parts/pump.py").write_text("GAIN = 5")
    assert ahead(system) == 15
    assert tmp_path / "gain.csv" not in files_read(system)


def test_two_models_may_each_have_a_module_of_one_name(tmp_path):
    model = "import gains\ndef equations(v): return {'ahead': gains.K * v['x'] + v['u']}"
    systems = [plant(tmp_path / k, {"plant.py": model, "gains.py": f"K = {k}"}) for k in "23"]
    assert list(map(ahead, systems)) == [2, 3]


def test_a_path_from_the_working_directory_still_works(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = "import numpy\ndef equations(v): return {'ahead': numpy.loadtxt('sub/k.csv') + v['u']}"
    system = plant(tmp_path / "sub", {"plant.py": model, "k.csv": "7"})
    assert (ahead(system), files_read(system)[1:]) == (7, [tmp_path / "sub/k.csv"])


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("math.exp(x)", "line 4: .*`casadi.exp` for `math.exp`"),
        ("np.array([x, x], float)[0]", "line 4: .*plain number"),
        ("max(x, 0)", "line 4: .*casadi.fmax"),
        ("helper.rate(x)", "line 2 of .*helper.py: .*plain number"),
        ("open('absent.csv')", "line 4: .*absent.csv.*paths count from"),
    ],
)
def test_mistakes(tmp_path, code, message):
    model = "import math, helper, numpy as np\ndef equations(v):\n x = v['x']\n"
    helper = "from math import sqrt\ndef rate(x): return sqrt(x)"
    with pytest.raises(UserError, match=message):
        plant(tmp_path, {"plant.py": f"{model} return {{'ahead': {code}}}", "helper.py": helper})
