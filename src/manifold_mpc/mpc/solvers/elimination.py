"""Solving a program's linearized equations for many right-hand sides, in time that follows their
sparsity.

SuperLU does the same, but it orders and pivots anew at each call, which takes ten times as long.
"""

import ctypes
import graphlib
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

SOURCE = Path(__file__).with_suffix(".c.j2")
_LANES = 4


class Elimination:
    """For a square matrix whose diagonal makes good pivots. Results replace `z` and `r`."""

    def __init__(
        self,
        places: sparse.csr_array,
        values: np.ndarray,
        needed: np.ndarray,
        library: Path | None,
    ) -> None:
        """An entry k of `places` stands for `values[k - 1]`, which may change between calls.

        Row i of the solution is known to be zero beyond its first `needed[i]` columns.
        """
        self._places, self._values, count = places.tocsc(), values, places.shape[0]
        self.z = np.zeros((count, -(-int(needed.max()) // _LANES) * _LANES))
        self.r = np.zeros(count)
        self._code = ctypes.CDLL(str(library)) if library else None
        if self._code:
            self._arrays = self._laid_out(places, needed)
            sizes = [count, len(self._arrays[5]), self.z.shape[1] // _LANES]
            pointers = [each.ctypes.data for each in self._arrays]
            self._system = (ctypes.c_longlong * (3 + len(pointers)))(*sizes, *pointers)

    def solve(self) -> None:
        """A singular matrix leaves values that are not finite."""
        if self._code:
            self._code.eliminate(self._system)
            return
        matrix = self._places.astype(float)
        matrix.data = self._values[self._places.data - 1]
        try:
            self._factors = linalg.splu(matrix)
            self.z[:] = self._factors.solve(self.z)
        except RuntimeError:
            self.z[:] = np.nan

    def solve_transposed(self) -> None:
        """With the matrix of the last `solve`."""
        if self._code:
            self._code.eliminate_transposed(self._system)
        else:
            self.r[:] = self._factors.solve(self.r, "T")

    def _laid_out(self, places: sparse.csr_array, needed: np.ndarray) -> list[np.ndarray]:
        """The members of the C struct, in its order."""
        order, block = _ordered(places)
        index, entries = np.arange(len(order)), places[order][:, order].tocoo()
        i, j, value = entries.row, entries.col, entries.data - 1
        inner, first = block[i] == block[j], index.copy()
        outer = np.searchsorted(i[~inner], np.arange(len(order) + 1))
        late, early = np.maximum(i, j)[inner], np.minimum(i, j)[inner]
        np.minimum.at(first, late, early)
        filled = np.cumsum(index - first + 1)
        start, factors = filled - 1 - index, np.zeros((2, filled[-1]))
        target = start[late] + early + filled[-1] * (i <= j)[inner]
        ends, width = np.searchsorted(block, block, "right"), -(-needed[order] // _LANES)
        whole = [order, ends, first, start, width, value[inner], target, outer]
        whole += [j[~inner], value[~inner]]
        return [*[each.astype(np.intc) for each in whole], self._values, *factors, self.z, self.r]


def _ordered(pattern: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """An order in which the matrix is block lower triangular with narrow blocks, and each
    place's block."""
    count, labels = csgraph.connected_components(pattern, connection="strong")
    entries = pattern.tocoo()
    rows, columns = labels[entries.row], labels[entries.col]
    inner, sorter = (
        rows == columns,
        graphlib.TopologicalSorter[int](dict.fromkeys(range(count), ())),
    )
    for pair in np.unique(rows[~inner].astype(np.int64) * count + columns[~inner]).tolist():
        sorter.add(*divmod(pair, count))
    block = np.argsort(list(sorter.static_order()))[labels]
    within = sparse.csr_array(
        (np.ones(inner.sum()), (entries.row[inner], entries.col[inner])), pattern.shape
    )
    narrow = csgraph.reverse_cuthill_mckee(within)
    order = narrow[np.argsort(block[narrow], kind="stable")]
    return order, block[order]
