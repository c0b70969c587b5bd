"""Writing files atomically, and detecting the encoding of users' text files."""

import codecs
import json
import os
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from manifold_mpc.errors import UserError

Record = dict[str, Any]

# The last one decodes any bytes.
_CODE_PAGES = [
    f"cp{number}"
    for number in (
        1252,
        1250,
        1251,
        932,
        936,
        949,
        950,
        1253,
        1254,
        1255,
        1257,
        874,
        1256,
        866,
        850,
    )
]


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Opens a binary file that gets the name `path` only once all of it is on the disk."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())  # a full disk may not be reported before this
        partial.replace(path)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    """Writes text as UTF-8, atomically."""
    with atomic(path) as file:
        file.write(text.encode())


def to_json(value: Any, indent: int | None = None) -> str:
    """Returns a value as JSON, with NumPy arrays and scalars as lists and numbers."""
    return json.dumps(value, indent=indent, default=lambda array: array.tolist())


def write_json(path: Path, value: Any) -> None:
    """Writes a value as indented JSON, atomically."""
    write_text(path, to_json(value, indent=1) + "\n")


def read_json(path: Path) -> Any:
    """Reads a JSON file."""
    return json.loads(path.read_text(encoding="utf-8"))


def write_arrays(path: Path, meta: Record, arrays: Mapping[str, Any]) -> None:
    """Writes an .npz of plain arrays, with `meta` as a JSON string. Nothing is pickled."""
    with atomic(path) as file:
        np.savez(file, meta=np.array(to_json(meta)), **arrays)


def read_arrays(path: Path) -> tuple[Record, dict[str, np.ndarray]]:
    """Returns the `meta` and the arrays of a file that `write_arrays` wrote."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in archive.files}
    return json.loads(str(arrays.pop("meta"))), arrays


def encoding_of(path: Path, expected: Collection[str] = ()) -> str:
    """Returns a file's encoding: UTF-8, UTF-16, UTF-32 or a Windows code page.

    A file does not name its code page, but all of them agree on ASCII. The one that spells most
    of the `expected` words is taken, or else the first that can decode the file.
    """
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from error
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB 5.0", b"MATLAB 7.3")):
        raise UserError(f"{path} is a workbook, archive or MAT file. Save it as plain text.")
    head = raw.rstrip(b"\0")[:200]  # a logger that reserves its file leaves zeros at the end
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        candidates = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        candidates = ["utf-16"]
    elif 8 * head.count(0) > len(head) and b"\0\0\0" not in head:
        candidates = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    else:
        foreign = [word for word in expected if not word.isascii()]
        pages = sorted(
            _CODE_PAGES,
            key=lambda page: (
                -sum(word.encode(page, "xmlcharrefreplace") in raw for word in foreign)
            ),
        )
        candidates = ["utf-8-sig", *pages]
    for encoding in candidates:
        try:
            text = codecs.getincrementaldecoder(encoding)().decode(raw, final="-16" not in encoding)
        except UnicodeError:
            continue
        if not re.search(r"[\x01-\x08]", text[:1000]):
            return encoding
    raise UserError(f"{path} is not text in Unicode or a Windows code page. Save it as UTF-8.")
