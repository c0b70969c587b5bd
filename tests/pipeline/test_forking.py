"""A job that the fork server starts behaves like one that starts by itself."""

import os
import subprocess
import sys
import time

import pytest
from helpers import ROOT

from manifold_mpc.pipeline.execution import forking

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its jobs")
OWNER = """
import os, sys
from manifold_mpc.pipeline.execution import forking
forking.start()
print(os.environ[forking.ADDRESS], flush=True)
sys.stdin.read()
"""
ECHO = """
import os, sys
print(sys.stdin.read(), sys.argv[1], os.environ["WORD"], os.getcwd(), sep="|")
print("manifold_mpc" in sys.modules, file=sys.stderr)
sys.exit(sys.argv[1] == "fail")
"""
SLEEP = "import os, time; print(os.getpid(), flush=True); time.sleep(100)"
WAIT = "import sys; print('torch' in sys.modules, flush=True); print(sys.stdin.read())"
THREADS = """
import os, sys
if torch := sys.modules.get("torch"):
    weights = torch.ones(300, 300, requires_grad=True)
    (weights @ weights).sum().backward()
    tasks = [len(os.listdir(f"/proc/{each}/task")) for each in (os.getppid(), os.getpid())]
    print(*tasks, torch.get_num_threads())
"""
PIPES = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | {"text": True}


@pytest.fixture
def server():
    with subprocess.Popen([sys.executable, "-c", OWNER], **PIPES) as owner:
        yield owner, owner.stdout.readline().strip()


def launch(folder, address, script, *arguments):
    (folder / "job.py").write_text(script)
    command = [sys.executable, "-S", ROOT / "workflow/launch.py", "job.py", *arguments]
    environment = os.environ | {"MANIFOLD_MPC_FORK_SERVER": address, "WORD": "é $x"}
    return subprocess.Popen(command, cwd=folder, env=environment, **PIPES)


def gone(path):
    deadline = time.monotonic() + 30
    while os.path.exists(path) and time.monotonic() < deadline:
        time.sleep(0.02)
    return not os.path.exists(path)


@pytest.mark.parametrize("forked", [True, False])
@pytest.mark.slow
def test_a_job_gets_its_input_arguments_folder_and_environment(server, tmp_path, forked):
    for argument in ("a b", "fail"):
        job = launch(tmp_path, server[1] + "-absent" * (not forked), ECHO, argument)
        assert job.communicate("in") == (f"in|{argument}|é $x|{tmp_path}\n", f"{forked}\n")
        assert job.returncode == (argument == "fail")


@pytest.mark.slow
def test_a_job_ends_with_its_launcher_and_a_killed_job_fails(server, tmp_path):
    with launch(tmp_path, server[1], SLEEP) as job:
        child = int(job.stdout.readline())
        job.kill()
        assert gone(f"/proc/{child}")
    with launch(tmp_path, server[1], SLEEP) as job:
        os.kill(int(job.stdout.readline()), 9)
        assert job.wait(30) == 128 + 9


@pytest.mark.slow
def test_a_killed_workflow_leaves_no_job_and_no_file(server, tmp_path):
    with launch(tmp_path, server[1], SLEEP) as job:
        job.stdout.readline()
        server[0].kill()
        assert job.wait(30) == 1
        assert gone(os.path.dirname(server[1]))


@pytest.mark.slow
def test_torch_is_loaded_without_threads_and_earlier_jobs_run_on(server, tmp_path):
    """The first job outlasts the server that started it being replaced by one with torch."""
    with launch(tmp_path, server[1], WAIT) as first:
        assert first.stdout.readline() == "False\n"
        deadline = time.monotonic() + 120
        while not (threads := launch(tmp_path, server[1], THREADS).communicate()[0]):
            assert time.monotonic() < deadline
            time.sleep(0.5)
        assert threads.split() == ["1", "1", "1"]
        assert (first.communicate("on")[0], first.returncode) == ("on\n", 0)


def test_the_switch_turns_forking_off(monkeypatch):
    inherited = {"MANIFOLD_MPC_NO_FORK": "1", forking.ADDRESS: "of an outer run"}
    monkeypatch.setattr(os, "environ", os.environ | inherited)
    forking.start()
    assert forking.ADDRESS not in os.environ
