"""What each result was made from, kept in the results folder.

Snakemake keeps its own record in the working directory. From any other directory that record is
missing or out of date, and a changed config would rerun nothing.
"""

import hashlib
from pathlib import Path

from manifold_mpc.files import write_text


def receipt_of(log: Path, depth: int) -> Path:
    """`results/logs/a/b.log` has `results/.made_from/a/b`; `depth` counts the parts of a/b.log."""
    return log.parents[depth].joinpath(".made_from", *log.with_suffix("").parts[-depth:])


def _digest(settings: str) -> str:
    return hashlib.sha256(settings.strip().encode()).hexdigest()


def sign(receipt: Path, settings: str) -> None:
    write_text(receipt, _digest(settings))


def is_current(receipt: Path, settings: str) -> bool:
    return receipt.is_file() and receipt.read_bytes() == _digest(settings).encode()
