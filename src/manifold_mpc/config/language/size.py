"""The limit on a config's size once its aliases, ranges and sums are written out."""

from typing import Any

from manifold_mpc.errors import UserError

MAX_CHARACTERS = 10_000_000


class Budget:
    """Counts the characters that are written out, and stops the work at the limit."""

    def __init__(self) -> None:
        self._characters = 0

    @property
    def is_exceeded(self) -> bool:
        return self._characters > MAX_CHARACTERS

    def spend(self, characters: int) -> None:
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
