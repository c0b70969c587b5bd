"""Starting local jobs as forks of one process that has the imports done.

Most jobs are shorter than their imports. Each is still a process of its own, with the folder, the
environment and the files that Snakemake gave to workflow/launch.py, and it ends when that does.
"""

import contextlib
import gc
import importlib
import marshal
import os
import pkgutil
import runpy
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Iterator
from typing import NoReturn

ADDRESS = "MANIFOLD_MPC_FORKS"
_PACKAGES = (
    "symbolic model mpc policies features synthesis manifold nn regressors export simulation "
    "validation scoring release training studies report"
)
_THREADS = ("OMP", "GOTO", "OPENBLAS", "MKL", "NUMEXPR")  # as Snakemake sets them for a job


def start() -> None:
    """The server ends with this process. Without one, jobs start in the ordinary way."""
    if sys.platform != "linux":  # other systems' libraries do not survive a fork
        return
    environment = os.environ | {f"{name}_NUM_THREADS": "1" for name in _THREADS}
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
        address = os.path.join(tempfile.mkdtemp(), "jobs")  # no other user can reach it there
        listener.bind(address)
        listener.listen(1024)
        lifeline, _held_open = os.pipe()
        command = [sys.executable, "-P", "-m", __name__, str(listener.fileno())]
        subprocess.Popen(
            command,
            stdin=lifeline,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[listener.fileno()],
            env=environment,
        )
        os.close(lifeline)
        os.environ[ADDRESS] = address


def _loading() -> Iterator[None]:
    """A little at a time, in the order in which a run needs it."""
    import casadi

    from manifold_mpc.pipeline import jobs
    from manifold_mpc.stored import Stored

    casadi.load_nlpsol("fatrop")
    casadi.load_nlpsol("ipopt")
    jobs.OnProblem.model_rebuild()
    yield
    for package in _PACKAGES.split():
        root = importlib.import_module(f"manifold_mpc.{package}")
        for module in pkgutil.walk_packages(root.__path__, f"{root.__name__}."):
            importlib.import_module(module.name)
            yield
    importlib.import_module("manifold_mpc.pipeline.rounds")
    waiting: list[type[Stored]] = [Stored]
    for model in waiting:
        waiting += model.__subclasses__()
        model.model_rebuild()
        yield
    gc.freeze()


def _serve(listener: socket.socket) -> None:
    loading, loaded = _loading(), False
    jobs: dict[int, tuple[int, socket.socket]] = {}  # by a pipe that closes when the job ends
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        while True:
            watched = [0, listener.fileno(), *jobs, *[line.fileno() for _, line in jobs.values()]]
            poll = select.poll()
            for number in watched:
                poll.register(number, select.POLLIN)
            ready = {each for each, _ in poll.poll(None if loaded else 0)}
            if 0 in ready:
                return
            for pipe, (child, line) in list(jobs.items()):
                if line.fileno() in ready:  # its launcher was killed
                    os.kill(child, signal.SIGKILL)
                if {pipe, line.fileno()} & ready:
                    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
                    with line, contextlib.suppress(OSError):
                        line.send(bytes([code if code >= 0 else 128 - code]))
                    os.close(pipe)
                    del jobs[pipe]
            if listener.fileno() in ready:
                (line, _), (pipe, held) = listener.accept(), os.pipe()
                files = socket.recv_fds(line, 1, 4)[1]
                if not (child := os.fork()):
                    for each in [listener, line, *[other for _, other in jobs.values()]]:
                        each.close()
                    _work(files)
                for number in [held, *files]:
                    os.close(number)
                jobs[pipe] = child, line
                with contextlib.suppress(OSError):
                    line.send(b"+")
            elif not ready:
                loaded = next(loading, True) is True
    finally:
        for child, _ in jobs.values():
            os.kill(child, signal.SIGKILL)
        shutil.rmtree(os.path.dirname(listener.getsockname()), ignore_errors=True)


def _work(files: list[int]) -> NoReturn:
    """The files are the three standard ones, and a pipe with the job's description."""
    code = 1
    try:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        for place, given in enumerate(files[:3]):
            os.dup2(given, place)
        with open(files[3], "rb") as pipe:
            folder, environment, sys.argv = marshal.load(pipe)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        runpy.run_path(sys.argv[0], run_name="__main__")
        code = 0
    except SystemExit as leaving:
        code = int(bool(leaving.code))
    except BaseException:
        traceback.print_exc()
    finally:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(code)


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
