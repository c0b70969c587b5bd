"""Named arrays as columns: NumPy's .npz, MATLAB's .mat, and Parquet."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from manifold_mpc.errors import UserError
from manifold_mpc.tabular.names import score
from manifold_mpc.tabular.sheet import Body, Sheet, text_of


class ArraySheet(Sheet):
    """Named arrays as a sheet. A vector is a column, and a matrix `u` the columns u_0, u_1, ..."""

    def __init__(self, path: Path, variables: Mapping[str, Any], wanted: Sequence[str]) -> None:
        leaves = dict(_leaves((), variables))
        short = Counter(key[-1] for key in leaves)
        arrays = {key[-1] if short[key[-1]] == 1 else ".".join(key): a for key, a in leaves.items()}
        shapes = [a.shape for name, a in arrays.items() if score([name], wanted)]
        if not shapes:
            raise UserError(
                f"{path} has none of the arrays {', '.join(wanted)}. It has: "
                f"{', '.join(arrays) or 'none'}. Say which is which under `columns`; "
                "a matrix X has the columns X_0, X_1, ..."
            )
        lengths = Counter(length for shape in shapes for length in set(shape))
        self._count = max(lengths, key=lambda length: (lengths[length], length))
        columns = [each for name, array in arrays.items() for each in self._columns(name, array)]
        super().__init__(str(path), [name for name, _ in columns])
        self._arrays = [array for _, array in columns]

    def _columns(self, name: str, array: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        if array.ndim < 2 or self._count not in array.shape:
            yield name, array
            return
        array = np.moveaxis(array, array.shape.index(self._count), -1)
        for index in np.ndindex(array.shape[:-1]):
            yield "_".join([name, *map(str, index)]), array[index]

    def body(self, columns: Collection[int], numeric: Collection[int]) -> Body:
        cells = {}
        for column in columns:
            if (array := self._arrays[column]).shape != (self._count,):
                raise self.bad_header(
                    f"{self.names[column]} has {' x '.join(map(str, array.shape))} value(s), "
                    f"where other arrays have {self._count}. Give one value for each row."
                )
            if array.dtype.kind == "f" or (array.dtype.kind in "iub" and column in numeric):
                cells[column] = array.astype(float)
            elif array.dtype.kind == "m":
                cells[column] = array / np.timedelta64(1, "s")
            else:
                values = array.astype(str) if array.dtype.kind == "M" else array
                cells[column] = np.array(list(map(text_of, values)), object)
        return Body(np.arange(self._count) + 1, cells)


def _leaves(key: tuple[str, ...], value: Any) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    """The arrays inside structures and records."""
    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        value = {name: [each[name] for each in value] for name in value[0]}
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {name: value[name] for name in value.dtype.names}
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _leaves((*key, str(name)), inner)
        return
    array = np.asarray(value, object if isinstance(value, list) else None)
    if array.dtype == object and array.ndim == 1 and (sizes := set(map(np.shape, array)) - {()}):
        blank = np.full(max(sizes), np.nan)  # a vector in each cell, or nothing for a failed solve
        rows = [each if np.shape(each) == blank.shape else blank for each in array]
        array = np.array(rows)
    yield key, np.atleast_1d(array.squeeze())


def read_npz(path: Path) -> dict[str, Any]:
    """Returns the arrays of an .npz file by name. Pickled objects are refused."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        variables: dict[str, Any] = {}
        for name in archive.files:
            try:
                variables[name] = archive[name]
            except ValueError:
                raise UserError(
                    f"{path}: {name} holds Python objects, which could run code when read. "
                    "Save it as numbers or as text (dtype=str)."
                ) from None
        return variables


def read_mat(path: Path) -> dict[str, Any]:
    """Returns the variables of a MAT file of any version, by name."""
    from scipy.io import matlab  # slow to import

    if matlab.matfile_version(str(path), appendmat=False)[0] == 2:  # -v7.3, which is HDF5
        import mat73

        variables = mat73.loadmat(str(path), verbose=False)
        opaque = [value is None for value in variables.values()]
    else:
        variables = matlab.loadmat(str(path), appendmat=False, simplify_cells=True)
        opaque = [isinstance(value, matlab.MatlabOpaque) for value in variables.values()]
    if any(opaque):
        raise UserError(
            f"{path} holds a table, a string array or another object that only MATLAB can open. "
            "Use writetable, or save plain arrays and cell arrays."
        )
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def read_parquet(path: Path) -> dict[str, Any]:
    """Returns the columns of a Parquet file by name, including a named or time index."""
    frame = pd.read_parquet(path)
    if any(name and name not in frame for name in frame.index.names):
        frame = frame.reset_index()
    elif isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame:
        frame = frame.reset_index(names="time")
    return {
        str(name): column.to_numpy()
        if isinstance(column.dtype, np.dtype)
        else column.to_numpy(object, na_value=None)
        for name, column in frame.items()
    }
