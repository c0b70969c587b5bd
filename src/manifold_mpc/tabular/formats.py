"""Choosing the reader for a file by its first bytes, since names are often wrong."""

import zipfile
from collections.abc import Sequence
from pathlib import Path

from manifold_mpc.errors import UserError
from manifold_mpc.tabular.arrays import ArraySheet, read_mat, read_npz, read_parquet
from manifold_mpc.tabular.sheet import Sheet
from manifold_mpc.tabular.text import TextSheet
from manifold_mpc.tabular.workbook import WorkbookSheet

_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an .xls or a locked workbook. Save it as .xlsx, without a password",
    b"\x1f\x8b": "compressed. Unpack it",
    b"\x93NUMPY": "one array without names. Name its columns with numpy.savez",
}


def open_sheet(path: Path, wanted: Sequence[str], title: str | None) -> Sheet:
    """Opens a file of any supported format at the header that has the `wanted` names."""
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from error
    for signature, what in _NOT_READ.items():
        if start.startswith(signature):
            raise UserError(f"{path} is {what}.")
    kind = "a MAT file"
    try:
        if start.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")) or (
            path.suffix.lower() == ".mat" and b"\0" in start[:4]  # -v4 has no signature
        ):
            return ArraySheet(path, read_mat(path), wanted)
        if start.startswith(b"PAR1\x15"):
            kind = "Parquet"
            return ArraySheet(path, read_parquet(path), wanted)
        if start.startswith(b"PK\x03\x04"):
            kind = "an .xlsx workbook or an .npz archive"
            with zipfile.ZipFile(path) as archive:
                is_npz = all(name.endswith(".npy") for name in archive.namelist())
            if is_npz:
                return ArraySheet(path, read_npz(path), wanted)
            return WorkbookSheet(path, wanted, title)
    except (UserError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise UserError(
            f"{path} cannot be read as {kind}: {error}. Save it again, or as CSV."
        ) from error
    return TextSheet(path, wanted)
