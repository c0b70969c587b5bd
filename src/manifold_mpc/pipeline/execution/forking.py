"""Starts local jobs as forks of a server process that has the imports done.

Most jobs are shorter than their imports. Each is still a process of its own, with the folder, the
environment and the files that Snakemake gave to workflow/launch.py, and it ends when that does.

A server cannot start jobs while it imports, and torch takes seconds. So the first server imports
only what solving needs. A fork of that server imports the rest, and then takes over.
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
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import manifold_mpc

ADDRESS = "MANIFOLD_MPC_FORK_SERVER"
SWITCH = "MANIFOLD_MPC_NO_FORK"
# With these at 1 the numerical libraries start no threads, which would not survive a fork.
_THREAD_LIMITS = ("OMP", "GOTO", "OPENBLAS", "MKL", "NUMEXPR")
_LIFELINE = 0  # the server's standard input, which closes when Snakemake ends


def start() -> None:
    """Starts a fork server that ends with this process, unless the user has switched forking off.

    Without a server, each job starts a new interpreter.
    """
    os.environ.pop(ADDRESS, None)
    if os.environ.get(SWITCH, "") not in ("", "0"):
        return
    if sys.platform != "linux":  # other systems' libraries do not survive a fork
        return
    environment = os.environ | {f"{name}_NUM_THREADS": "1" for name in _THREAD_LIMITS}
    environment["JE_ARROW_MALLOC_CONF"] = "background_thread:false"  # pyarrow's allocator
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
        address = os.path.join(tempfile.mkdtemp(), "jobs")  # no other user can reach it there
        listener.bind(address)
        listener.listen(1024)
        lifeline, _held_open = os.pipe()
        subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(listener.fileno())],
            stdin=lifeline,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[listener.fileno()],
            env=environment,
        )
        os.close(lifeline)
        os.environ[ADDRESS] = address


def _import_solvers() -> None:
    """Imports what the first jobs of a run would otherwise each import."""
    import casadi

    import manifold_mpc.mpc.preparation
    import manifold_mpc.pipeline.execution.harness
    import manifold_mpc.pipeline.jobs

    casadi.load_nlpsol("fatrop")
    casadi.load_nlpsol("ipopt")
    manifold_mpc.pipeline.jobs.OnProblem.model_rebuild()


def _import_everything() -> None:
    """Imports torch and every module of the library, and builds the validators of its records."""
    import torch  # noqa: F401

    from manifold_mpc.stored import Stored

    for module in pkgutil.walk_packages(manifold_mpc.__path__, "manifold_mpc."):
        if not module.name.endswith(".__main__"):
            importlib.import_module(module.name)
    waiting: list[type[Stored]] = [Stored]
    while waiting:
        model = waiting.pop()
        model.model_rebuild()
        waiting += model.__subclasses__()


class _Server:
    """Forks a process for each launcher that connects, and tells the launcher its exit code."""

    def __init__(self, listener: socket.socket) -> None:
        self._listener: socket.socket | None = listener
        self._folder = os.path.dirname(listener.getsockname())
        # Each job's process and launcher, by a pipe that closes when the job ends.
        self._jobs: dict[int, tuple[int, socket.socket]] = {}
        self._successor: tuple[int, socket.socket] | None = None

    def fork_successor(self, imports: Callable[[], None]) -> None:
        """Forks a server that does more imports and then takes over. Both return from here."""
        ours, theirs = socket.socketpair()
        if process := os.fork():
            theirs.close()
            self._successor = process, ours
            return
        ours.close()
        with theirs:
            imports()
            gc.freeze()
            theirs.send(b"+")
            theirs.recv(1)  # returns when the earlier server has stopped accepting

    def serve(self) -> None:
        """Serves until Snakemake ends, or until a successor has taken over and no job is left."""
        try:
            while self._listener or self._jobs:
                ready = self._wait()
                if _LIFELINE in ready:
                    return
                self._finish_jobs(ready)
                if self._successor and self._successor[1].fileno() in ready:
                    self._hand_over()
                elif self._listener and self._listener.fileno() in ready:
                    self._start_job(self._listener)
        finally:
            for process, _ in self._children():
                os.kill(process, signal.SIGKILL)
            if self._listener:
                shutil.rmtree(self._folder, ignore_errors=True)

    def _children(self) -> list[tuple[int, socket.socket]]:
        return [*self._jobs.values(), *([self._successor] if self._successor else [])]

    def _sockets(self) -> list[socket.socket]:
        connections = [connection for _, connection in self._children()]
        return [*connections, self._listener] if self._listener else connections

    def _wait(self) -> set[int]:
        """Returns the file descriptors that can be read, as soon as there is one."""
        poll = select.poll()
        for descriptor in [_LIFELINE, *self._jobs, *[each.fileno() for each in self._sockets()]]:
            poll.register(descriptor, select.POLLIN)
        return {descriptor for descriptor, _ in poll.poll()}

    def _hand_over(self) -> None:
        """Leaves new jobs to the successor. If that has died instead, this server carries on."""
        assert self._successor
        assert self._listener
        with self._successor[1] as connection:
            if connection.recv(1):
                self._listener.close()
                self._listener = None
        self._successor = None

    def _start_job(self, listener: socket.socket) -> None:
        launcher, _ = listener.accept()
        pipe, held_by_job = os.pipe()
        files = socket.recv_fds(launcher, bufsize=1, maxfds=4)[1]
        process = os.fork()
        if process == 0:
            for each in [launcher, *self._sockets()]:
                each.close()
            _run_job(files)
        for descriptor in [held_by_job, *files]:
            os.close(descriptor)
        self._jobs[pipe] = process, launcher
        with contextlib.suppress(OSError):
            launcher.send(b"+")

    def _finish_jobs(self, ready: set[int]) -> None:
        for pipe, (process, launcher) in list(self._jobs.items()):
            if launcher.fileno() in ready:  # the launcher was killed
                os.kill(process, signal.SIGKILL)
            elif pipe not in ready:
                continue
            code = os.waitstatus_to_exitcode(os.waitpid(process, 0)[1])
            with launcher, contextlib.suppress(OSError):
                launcher.send(bytes([code if code >= 0 else 128 - code]))
            os.close(pipe)
            del self._jobs[pipe]


def _run_job(files: list[int]) -> NoReturn:
    """Runs a script. The files are the three standard ones, and a pipe that describes the job."""
    code = 1
    try:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        for standard, given in enumerate(files[:3]):
            os.dup2(given, standard)
        with open(files[3], "rb") as pipe:
            folder, environment, sys.argv = marshal.load(pipe)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        runpy.run_path(sys.argv[0], run_name="__main__")
        code = 0
    except SystemExit as leaving:
        code = 1 if leaving.code else 0
    except BaseException:
        traceback.print_exc()
    finally:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(code)


def _main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    listener = socket.socket(fileno=int(sys.argv[1]))
    server = _Server(listener)
    from manifold_mpc.compiler import share_libraries  # slow to import, for all but the server

    share_libraries(Path(listener.getsockname()).parent)
    _import_solvers()
    server.fork_successor(_import_everything)
    server.serve()


if __name__ == "__main__":
    _main()
