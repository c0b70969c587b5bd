"""Progress lines for long loops. They go to the `manifold_mpc` logger, which jobs display."""

import logging
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")
log = logging.getLogger("manifold_mpc")
NOTE = "note: "
"""The progress display shows a job's line at once if it begins with this."""


def progress(items: Sequence[Item], what: str, every: float = 10.0) -> Iterator[Item]:
    """Yields the items, and logs the count and the time remaining `every` so many seconds."""
    began = shown = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        now = time.monotonic()
        if now - shown > every and done < len(items):
            left = (now - began) * (len(items) - done) / done
            log.info(f"{done:,} of {len(items):,} {what}, about {left:.0f} s left")
            shown = now
