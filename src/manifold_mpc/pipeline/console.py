"""What a run says on the terminal before its first job and after its last."""

import atexit
import logging
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from manifold_mpc.judging.results import Summary
from manifold_mpc.mpc.doubts import doubts
from manifold_mpc.pipeline.launch import REQUIRE_PASS
from manifold_mpc.pipeline.plan import Plan
from manifold_mpc.report.answer import answer

NO_PASS = 3


def opening(plan: Plan) -> Iterator[str]:
    for name in plan.systems:
        yield from (f"warning: {name}: {line}" for line in doubts(plan.config.systems[name]))


class Closing(logging.Filter):
    """Prints each system's verdict as the process ends, if the results are whole and up to date.

    Snakemake has no hook for a run with nothing to do, so this listens for its message.
    """

    def __init__(self, plan: Plan, whole: Callable[[], bool]) -> None:
        """`whole` is false for a dry run, and for one that was asked for only some files."""
        super().__init__()
        self._plan, self._whole, self.succeeded, self._failed = plan, whole, False, False
        atexit.register(self._say)

    def filter(self, record: logging.LogRecord) -> bool:
        self.succeeded |= str(record.msg).startswith("Nothing to be done")
        self._failed |= record.levelno >= logging.ERROR
        return True

    def _say(self) -> None:
        results, missing = Path(self._plan.config.results), list(self._plan.systems)
        if judged := self.succeeded and self._whole():
            for name in self._plan.systems:
                summary = Summary.load(results / name / "summary.json")
                print("", *answer(name, summary, results), sep="\n", file=sys.stderr)
                if summary.best and summary.best.verdict.verdict == "pass":
                    missing.remove(name)
            print(f"\nOpen {results / 'report.html'}", file=sys.stderr, flush=True)
        if missing and os.environ.get(REQUIRE_PASS) and not self._failed:
            text = (
                f"no pass for {', '.join(missing)}"
                if judged
                else "--require-pass needs a whole run"
            )
            print(f"error: {text}.", file=sys.stderr, flush=True)
            sys.stdout.flush()
            os._exit(NO_PASS)  # an exit handler cannot set the code in any other way
