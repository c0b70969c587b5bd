"""Errors whose message is written for the user and is shown without a traceback."""

import difflib
from collections.abc import Container, Iterable

Key = tuple[str | int, ...]


class UserError(ValueError):
    """Something in the user's config, data or files has to change."""


class ConfigError(UserError):
    """A mistake at `key`, counted from the config section that raises it."""

    def __init__(self, key: Key, message: str) -> None:
        super().__init__(f"{dotted(key)}: {message}" if key else message)
        self.key = key
        self.message = message


class FitError(UserError):
    """One controller or observer could not be fitted. The run continues with the others."""


def dotted(key: Key) -> str:
    """Returns a key as text, such as `systems.tank.constraints[0]`."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")


def unknown(what: str, name: str, valid: Iterable[str], taken: Container[str] = ()) -> str:
    """Returns the message for a name that does not exist, with the nearest one not yet `taken`."""
    names = list(valid)
    folded = {each.lower(): each for each in names if each not in taken}
    nearest = difflib.get_close_matches(name.lower(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return f"unknown {what} {name!r}.{hint} Valid: {listed or 'none is defined'}."
