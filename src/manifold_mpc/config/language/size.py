"""The limits on a config's size once its aliases, ranges and sums are written out."""

import re
from typing import Any

from manifold_mpc.config.language.members import NAME
from manifold_mpc.errors import UserError

MAX_CHARACTERS = 10_000_000
MAX_USED_CHARACTERS = 2_000_000  # of one system; as much as a config file can hold
_USING = ("ode", "next", "cost", "constraints", "starts", "parametrizations", "sensors")


class Budget:
    """Counts the characters that are written out, and stops the work at the limit."""

    def __init__(self) -> None:
        self._characters = 0

    @property
    def is_exceeded(self) -> bool:
        return self._characters > MAX_CHARACTERS

    def spend(self, characters: int) -> None:
        """Counts further characters, and raises UserError if the total exceeds the limit."""
        self._characters += characters
        if self.is_exceeded:
            raise UserError(
                "the config is too large when its aliases, ranges and sums are written out; the "
                f"limit is {MAX_CHARACTERS:,} characters. Name what repeats under `define`."
            )

    def spend_on(self, data: Any) -> None:
        """Counts nested mappings and lists. A part that they share counts at each of its places."""
        waiting = [data]
        while waiting:
            value = waiting.pop()
            parts = [*value, *value.values()] if isinstance(value, dict) else value
            if isinstance(parts, str | list | tuple):
                self.spend(len(parts))
            if isinstance(parts, list | tuple):
                waiting.extend(parts)


def check_used_size(system: Any) -> None:
    """Refuses a written-out system whose problem would take minutes to build.

    Only the definitions that the system uses count, since the others are never built. Nothing is
    parsed here, so the refusal is quick.
    """
    if not isinstance(system, dict):
        return
    define = system.get("define")
    unused = dict(define) if isinstance(define, dict) else {}
    waiting = [system.get(key) for key in _USING]
    characters = 0
    while waiting:
        value = waiting.pop()
        if isinstance(value, dict):
            waiting += [*value, *value.values()]
        elif isinstance(value, list):
            waiting += value
        elif isinstance(value, str):
            characters += len(value)
            if characters > MAX_USED_CHARACTERS:
                raise UserError(
                    "the model, the cost and the constraints are too large. Written out, with the "
                    f"definitions that they use, they exceed the limit of {MAX_USED_CHARACTERS:,} "
                    "characters. Name what repeats under `define`."
                )
            waiting += [unused.pop(name) for name in unused.keys() & re.findall(NAME, value)]
