"""Calling a function in a child process that dies when a call takes too long.

A solver's own time limit is checked between iterations only, so it cannot end a solve that is
stuck inside one. A process also contains a crash of the solver's native code.
"""

import multiprocessing
import signal
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any


class CutOff(Exception):
    """The call did not return; the message says why."""


class Watchdog:
    def __init__(self, function: Callable[..., Any], seconds: float) -> None:
        self._function, self._seconds = function, seconds
        self._child: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._child is None:
            context = multiprocessing.get_context("fork")
            self._pipe, theirs = context.Pipe()
            self._child = context.Process(target=self._serve, args=(theirs,), daemon=True)
            self._child.start()
            theirs.close()
        try:
            self._pipe.send(arguments)
            return self._pipe.recv()
        except (EOFError, OSError):
            self._child.join()
            timed_out = self._child.exitcode == -signal.SIGALRM
            self.close()
            reason = f"cut off after {self._seconds:g} s" if timed_out else "solver crashed"
            raise CutOff(reason) from None
        except BaseException:  # after an interrupt, the next call must not get this one's answer
            self.close()
            raise

    def close(self) -> None:
        if self._child is not None:
            self._child.kill()
            self._child.join()
            self._pipe.close()
            self._child = None

    def _serve(self, pipe: Connection) -> None:
        self._pipe.close()  # so that the parent's death ends the loop
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        try:
            while True:
                arguments = pipe.recv()
                signal.setitimer(signal.ITIMER_REAL, self._seconds)
                result = self._function(*arguments)
                signal.setitimer(signal.ITIMER_REAL, 0)
                pipe.send(result)
        except (EOFError, OSError, KeyboardInterrupt):
            return
