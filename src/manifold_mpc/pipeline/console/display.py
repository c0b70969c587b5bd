"""Progress by stage: bars on a terminal, and plain lines anywhere else."""

import re
import textwrap
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from manifold_mpc.pipeline.console.notes import Notes
from manifold_mpc.pipeline.console.time_remaining import TimeRemaining, in_words

_EVERY = 30.0  # seconds between plain lines, unless a stage ends


def _cause_in(log: Path) -> str:
    """Returns a job's error, or else the cluster's errors, or else the log's last lines."""
    lines = log.read_text(errors="replace").splitlines() if log.is_file() else []
    first = next((i for i, line in enumerate(lines) if line.startswith("error: ")), None)
    of_cluster = [line for line in lines if re.match(r"\S+ error: ", line)]
    shown = (of_cluster or lines[-3:]) if first is None else lines[first:]
    return "\n".join(shown).partition("Traceback")[0].strip()


class Display:
    """Shows the progress of a run and the causes of its failed jobs."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        self._progress = TimeRemaining({}, time.monotonic())
        self._live: Live | None = None
        self._shown = time.monotonic()
        self._finished = 0
        self._notes = Notes(self.say)

    def begin(self, jobs: dict[str, int]) -> None:
        """Starts to show progress, given the number of jobs of each rule."""
        self._progress = TimeRemaining(jobs, time.monotonic())
        if self._console.is_interactive:
            self._live = Live(
                console=self._console,
                get_renderable=self._bars,
                refresh_per_second=2,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._live.start()
        else:
            self._line()

    def started(
        self, job: int, rule: str, logs: Sequence[str], wildcards: Mapping[str, str]
    ) -> None:
        """Notes that a job has started."""
        self._notes.started(job, logs, wildcards)
        self._progress.started(job, rule, time.monotonic())

    def ended(self, job: int) -> None:
        """Notes that a job has finished, and prints a plain line if one is due."""
        self._notes.ended(job)
        self._progress.ended(job, time.monotonic())
        finished = sum(done == count for _, done, count in self._progress.stages())
        if not self._live and (
            finished > self._finished or time.monotonic() > self._shown + _EVERY
        ):
            self._finished = finished
            self._line()

    def failed(self, rule: str, logs: list[str], message: str = "") -> None:
        """Shows why a job failed: the cluster's message, if there is one, and what its logs say."""
        self.say(f"{rule} failed.", "bold red")
        if message:
            self.say(textwrap.indent(message, "  "))
        for log in map(Path, logs):
            if cause := _cause_in(log):
                self.say(textwrap.indent(cause, "  "))
            elif message:
                continue
            else:
                self.say("  It left no message, so it may have been killed or already retried.")
            self.say(f"  log: {log}")

    def say(self, text: str, style: str = "") -> None:
        """Prints a message as plain text, above the bars."""
        self._console.print(Text(text, style))

    def end(self) -> None:
        """Stops redrawing the bars."""
        self._notes.close()
        if self._live:
            self._live.stop()

    def _left(self) -> str:
        if all(done == count for _, done, count in self._progress.stages()):
            return "done"
        return in_words(self._progress.seconds_left(time.monotonic()))

    def _line(self) -> None:
        stages = ", ".join(
            f"{name} {done}/{count}" for name, done, count in self._progress.stages()
        )
        self.say(f"{stages}: {self._left()}")
        self._shown = time.monotonic()

    def _bars(self) -> Group:
        table = Table.grid(padding=(0, 2))
        for name, done, count in self._progress.stages():
            table.add_row(name, ProgressBar(count, done, width=40), f"{done}/{count}")
        return Group(table, Text(self._left(), "dim"))
