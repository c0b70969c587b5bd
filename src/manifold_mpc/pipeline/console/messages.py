"""What a run says on the terminal before its first job and after its last, and its exit code."""

import atexit
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import ClassVar

from manifold_mpc.model.checks.warnings import config_warnings
from manifold_mpc.pipeline.planning.plan import Plan
from manifold_mpc.pipeline.provenance.receipts import Ledger
from manifold_mpc.report.terminal import verdict_lines
from manifold_mpc.scoring.results import Summary

FAILED, NO_PASS = 1, 3


def opening(plan: Plan, ledger: Ledger) -> Iterator[str]:
    for name in plan.systems:
        yield from (
            f"warning: {name}: {line}" for line in config_warnings(plan.config.systems[name])
        )
    for file in sorted(ledger.damaged):
        yield f"warning: {file} is damaged or was edited, so it is made again."


class Closing:
    """Prints each system's verdict as the process ends, if the results are whole and up to date.

    It is an exit handler, because Snakemake has no hook for a run with nothing to do.
    """

    latest: ClassVar["Closing | None"] = None

    def __init__(self, plan: Plan, ledger: Ledger, whole: Callable[[], bool]) -> None:
        """`whole` is false for a dry run, and for one that was asked for only some files."""
        self._plan, self._ledger, self.whole = plan, ledger, whole
        Closing.latest = self
        atexit.register(self.say)

    def say(self) -> dict[str, bool] | None:
        """Returns whether each system passes, or None if the results are not those of the plan."""
        atexit.unregister(self.say)
        if not self.whole() or self._ledger.outdated():
            return None
        results, passes = Path(self._plan.config.results), {}
        for name in self._plan.systems:
            summary = Summary.load(results / name / "summary.json")
            print("", *verdict_lines(name, summary, results), sep="\n", file=sys.stderr)
            passes[name] = summary.best is not None and summary.best.verdict.verdict == "pass"
        print(f"\nOpen {results / 'report.html'}", file=sys.stderr, flush=True)
        return passes


def exit_code(required: str) -> int:
    """The exit code of a run that Snakemake ended without an error, decided from its results.

    `required` is "pass", "results" (of any verdict) or "nothing".
    """
    closing = Closing.latest
    if not (closing and closing.whole()):
        if required == "pass":
            return _error("--require-pass needs a whole run.", NO_PASS)
        if required == "results":
            return _error("Snakemake's profile asks for less than a whole run.", FAILED)
        return 0
    if (passes := closing.say()) is None:
        return _error(
            "some results are not those of this config and its files. Start the run again, and "
            "add --forceall if this message comes back.",
            FAILED,
        )
    if required == "pass" and (missing := [name for name in passes if not passes[name]]):
        return _error(f"no pass for {', '.join(missing)}.", NO_PASS)
    return 0


def _error(message: str, code: int) -> int:
    print(f"error: {message}", file=sys.stderr, flush=True)
    return code
