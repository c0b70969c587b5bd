"""Digests of files, by which a run notices changes that Snakemake cannot see."""

import hashlib
from functools import cache
from pathlib import Path


@cache
def file_digest(path: Path) -> str:
    """Returns the digest of a file as this process first saw it."""
    return _digest(path)


def current_digest(path: Path) -> str | None:
    """Returns the digest of a file as it is now, or None if it cannot be read."""
    try:
        return _digest(path)
    except OSError:
        return None


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
