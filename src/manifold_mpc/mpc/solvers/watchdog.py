"""Calling a function in a child process that dies when a call takes too long.

A solver's own time limit is checked between iterations only, so it cannot end a solve that is
stuck inside one. A process also contains a crash of the solver's native code.

The child is forked directly, because `multiprocessing` allows the workers of a pool no children.
"""

import contextlib
import gc
import os
import pickle
import signal
import traceback
import weakref
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from typing import Any, NoReturn

_MAX_SECONDS = 1e8  # three years, and the longest timer that every system accepts


class CutOff(Exception):
    """The call did not return; the message says why."""


class Watchdog:
    """Calls a function in a child process, and raises `CutOff` after `seconds`.

    It serves one thread at a time. A forked copy leaves the original's child alone.
    """

    def __init__(self, function: Callable[..., Any], seconds: float) -> None:
        self._function = function
        self._seconds = min(seconds, _MAX_SECONDS)
        self._owner: int | None = None

    def __call__(self, *arguments: Any, cpu_seconds: float = 0.0) -> Any:
        """`cpu_seconds` is a further limit on this call alone; zero means none."""
        if self._owner != os.getpid():
            self._start()
        try:
            self._pipe.send_bytes(pickle.dumps((arguments, cpu_seconds), pickle.HIGHEST_PROTOCOL))
            return pickle.loads(self._pipe.recv_bytes())
        except (EOFError, OSError):
            reasons: dict[int | None, str] = {
                -signal.SIGALRM: f"cut off after {self._seconds:g} s",
                -signal.SIGPROF: "stalled",
            }
            raise CutOff(reasons.get(self.close(), "solver crashed")) from None
        except BaseException:  # after an interrupt, the next call must not get this one's answer
            self.close()
            raise

    def close(self) -> int | None:
        """Ends the child, if there is one, and returns its exit code."""
        owner, self._owner = self._owner, None
        return self._stop() if owner else None

    def _start(self) -> None:
        self.close()
        self._pipe, theirs = Pipe()
        if not (child := os.fork()):
            self._serve(theirs)
        theirs.close()
        self._owner = os.getpid()
        self._stop = weakref.finalize(self, _stop, self._owner, child, self._pipe)

    def _serve(self, pipe: Connection) -> NoReturn:
        try:
            gc.freeze()  # the parent's objects are not ours to finalize
            # A pipe or a lock that stayed open here would outlive its owner.
            os.closerange(3, pipe.fileno())
            os.closerange(pipe.fileno() + 1, min(os.sysconf("SC_OPEN_MAX"), 2**16))
            signal.set_wakeup_fd(-1)
            timers = signal.SIGALRM, signal.SIGPROF
            for number in timers:
                signal.signal(number, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, timers)
            while True:
                arguments, cpu_seconds = pickle.loads(pipe.recv_bytes())
                signal.setitimer(signal.ITIMER_PROF, cpu_seconds)
                signal.setitimer(signal.ITIMER_REAL, self._seconds)
                result = self._function(*arguments)
                signal.setitimer(signal.ITIMER_REAL, 0)
                signal.setitimer(signal.ITIMER_PROF, 0)
                pipe.send_bytes(pickle.dumps(result, pickle.HIGHEST_PROTOCOL))
        except (EOFError, OSError, KeyboardInterrupt):
            pass
        except Exception:
            os.write(2, traceback.format_exc().encode())
        finally:
            os._exit(1)


def _stop(owner: int, child: int, pipe: Connection) -> int | None:
    pipe.close()
    if owner == os.getpid():
        with contextlib.suppress(ProcessLookupError, ChildProcessError):
            os.kill(child, signal.SIGKILL)
            return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return None
