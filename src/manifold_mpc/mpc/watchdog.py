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

    def __call__(self, *arguments: Any, cpu_seconds: float = 0.0) -> Any:
        """`cpu_seconds` is a further limit on this call alone; zero means none."""
        if self._child is None:
            context = multiprocessing.get_context("fork")
            self._pipe, theirs = context.Pipe()
            self._child = context.Process(target=self._serve, args=(theirs,), daemon=True)
            self._child.start()
            theirs.close()
        try:
            self._pipe.send((arguments, cpu_seconds))
            return self._pipe.recv()
        except (EOFError, OSError):
            self._child.join()
            reasons = {
                -signal.SIGALRM: f"cut off after {self._seconds:g} s",
                -signal.SIGPROF: "stalled",
            }
            reason = reasons.get(self._child.exitcode, "solver crashed")
            self.close()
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
                arguments, cpu_seconds = pipe.recv()
                signal.setitimer(signal.ITIMER_PROF, cpu_seconds)
                signal.setitimer(signal.ITIMER_REAL, self._seconds)
                result = self._function(*arguments)
                signal.setitimer(signal.ITIMER_REAL, 0)
                signal.setitimer(signal.ITIMER_PROF, 0)
                pipe.send(result)
        except (EOFError, OSError, KeyboardInterrupt):
            return
