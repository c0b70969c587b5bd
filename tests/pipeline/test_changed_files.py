"""A job uses the files that the run digested, and only whole results of those count as current."""

import os
import py_compile
import sys
import time
from types import SimpleNamespace

import casadi as ca
import pytest
from helpers import SCALAR, system_of

from manifold_mpc.errors import UserError
from manifold_mpc.model.imported.file_tracking import CLOCK_TICK
from manifold_mpc.model.model import Model
from manifold_mpc.pipeline.provenance import sources
from manifold_mpc.pipeline.provenance.receipts import Ledger, Receipt

FILES = {
    "plant.py": """\
import os, casadi, numpy, gains
def equations(v):
    b = numpy.loadtxt("local.txt" if os.path.exists("local.txt") else "b.txt")
    return {"ahead": 1 * gains.A * v["x"] + b * v["u"] + casadi.DM.from_file("c.txt")}
""",
    "gains.py": "A = 1",
    "b.txt": "1\n",
    "c.txt": "1\n",
}


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)


def digested(folder, **model):
    model = model or {"python": "plant.py:equations", "next": {"x": "ahead"}}
    problem = system_of(SCALAR | model).problem()
    sources.note_start()
    found = sources.model_sources(problem, folder / "results")
    time.sleep(CLOCK_TICK)
    return problem, found


def rewrite(file, content):
    """Keeps the time of modification, as `cp -p` and `rsync` do."""
    before = file.stat()
    file.write_bytes(content)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def job(found, *steps):
    with sources.unchanged(found):
        return [step() for step in steps]


def ahead(problem):
    return float(Model(problem).dynamics(1, 1, []))


@pytest.mark.parametrize("name", FILES)
def test_an_edit_stops_a_job_even_if_it_is_undone(tmp_path, name):
    problem, found = digested(tmp_path)
    file, original = tmp_path / name, FILES[name].encode()
    steps = (
        lambda: rewrite(file, original.replace(b"1", b"2")),
        lambda: ahead(problem),
        lambda: rewrite(file, original),
    )
    with pytest.raises(UserError, match=f"^{name} changed during the run"):
        job(found, *steps)
    steps[0]()
    with pytest.raises(UserError, match=f"^{name} changed during the run"):
        job(found)
    steps[2]()
    assert job(found, steps[1]) == [3]


def test_a_link_that_points_at_another_function_for_a_while_stops_a_job(tmp_path):
    x, u, link = ca.SX.sym("x"), ca.SX.sym("u"), tmp_path / "f.casadi"
    ca.Function("f", [x, u], [x + u]).save("right")
    ca.Function("f", [x, u], [x - u]).save("wrong")
    link.symlink_to("right")
    _, found = digested(tmp_path, next="f.casadi")
    steps = link.unlink, lambda: link.symlink_to("wrong"), link.unlink
    with pytest.raises(UserError, match=r"f\.casadi changed"):
        job(found, *steps, lambda: link.symlink_to("right"))


def test_a_file_that_the_model_finds_only_for_a_while_stops_a_job(tmp_path):
    problem, found = digested(tmp_path)
    (tmp_path / "local.txt").write_text("-1")
    time.sleep(2 * CLOCK_TICK)
    with pytest.raises(UserError, match=r"local\.txt changed"):
        job(found, lambda: ahead(problem), (tmp_path / "local.txt").unlink)


def test_stale_bytecode_is_not_run(tmp_path):
    py_compile.compile("gains.py")
    rewrite(tmp_path / "gains.py", b"A = 5")
    assert ahead(digested(tmp_path)[0]) == 7


def test_a_module_that_was_imported_before_is_read_again_and_digested(tmp_path, monkeypatch):
    old = SimpleNamespace(__file__=str(tmp_path / "gains.py"), A=100)
    monkeypatch.setitem(sys.modules, "gains", old)
    problem, found = digested(tmp_path)
    assert (ahead(problem), set(found), sys.modules["gains"]) == (3, set(FILES), old)


def test_files_that_the_run_itself_writes_do_not_stop_a_job(tmp_path):
    (report := tmp_path / "results/report.html").parent.mkdir()
    report.write_text("old")
    model = FILES["plant.py"] + 'casadi.DM(1).to_file("c.txt")\nREPORT = "results/report.html"'
    (tmp_path / "plant.py").write_text(model)
    problem, found = digested(tmp_path)
    assert job(found, lambda: report.write_text("new"), lambda: ahead(problem))[1] == 3


@pytest.fixture
def receipt(tmp_path):
    (tmp_path / "figures").mkdir()
    for name in ("map.npz", "controller.npz", "figures/a.png"):
        (tmp_path / name).write_bytes(b"whole")
    receipt = Receipt(tmp_path, "plant/assemble")
    outputs = [tmp_path / "controller.npz", tmp_path / "figures"]
    receipt.sign("settings", receipt.digests([tmp_path / "map.npz"]), outputs)
    return receipt


@pytest.mark.parametrize(
    "name", ["controller.npz", "figures/a.png", "map.npz", ".made_from/plant/assemble.json"]
)
def test_a_job_is_outdated_once_its_output_input_or_receipt_is_damaged(tmp_path, receipt, name):
    ledger = Ledger(tmp_path)
    assert ledger.is_current(receipt, "settings")
    assert ledger.outdated() == []
    rewrite(tmp_path / name, b"who\0e")
    assert ledger.outdated() == ["plant/assemble"]


def test_an_intermediate_file_may_be_deleted_but_a_controller_is_made_again(tmp_path, receipt):
    (tmp_path / "map.npz").unlink()
    assert Ledger(tmp_path).is_current(receipt, "settings")
    assert not Ledger(tmp_path).is_current(receipt, "other settings")
    (tmp_path / "controller.npz").unlink()
    assert not Ledger(tmp_path).is_current(receipt, "settings")


def test_a_cluster_job_that_finds_other_settings_than_the_run_planned_stops(tmp_path, receipt):
    ledger = Ledger(tmp_path)
    ledger.is_current(receipt, "planned")
    ledger.publish()
    receipt.require_planned("planned\n")
    with pytest.raises(UserError, match="changed since the run began"):
        receipt.require_planned("edited")
