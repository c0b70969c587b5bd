"""Showing the notes in the logs of running jobs, which do not write to the terminal themselves."""

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from manifold_mpc.progress import NOTE

_INTERVAL = 1.0  # seconds between two readings of the logs


class Notes:
    """Reads the logs of the running jobs in the background, and shows each of their notes once."""

    def __init__(self, show: Callable[[str], None]) -> None:
        self._show = show
        self._running: dict[int, tuple[str, dict[Path, int | None]]] = {}
        self._shown: set[str] = set()
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._follow, daemon=True)

    def started(self, job: int, logs: Sequence[str], wildcards: Mapping[str, str]) -> None:
        """Begins to read a job's logs."""
        names = [wildcards.get(key) for key in ("system", "parametrization", "controller")]
        earlier = {Path(log): _changed_at(Path(log)) for log in logs}
        with self._lock:
            self._running[job] = "/".join(filter(None, names)), earlier
        if self._thread.ident is None:
            self._thread.start()

    def ended(self, job: int) -> None:
        """Reads a job's logs for the last time."""
        with self._lock:
            self._read(*self._running.pop(job, ("", {})))

    def close(self) -> None:
        """Stops reading."""
        self._closed.set()

    def _follow(self) -> None:
        while not self._closed.wait(_INTERVAL):
            with self._lock:
                for subject, logs in self._running.values():
                    self._read(subject, logs)

    def _read(self, subject: str, logs: Mapping[Path, int | None]) -> None:
        """`logs` has the time of each file that an earlier run left, which is not read."""
        for log, earlier in logs.items():
            with suppress(OSError):  # the job has not begun to write
                text = "" if _changed_at(log) == earlier else log.read_text(errors="replace")
                *complete_lines, _ = text.split("\n")
                for line in complete_lines:
                    note = f"{subject}: {line.removeprefix(NOTE)}"
                    if line.startswith(NOTE) and note not in self._shown:
                        self._shown.add(note)
                        self._show(note)


def _changed_at(file: Path) -> int | None:
    try:
        return file.stat().st_mtime_ns
    except OSError:
        return None
