"""Solving a sparse linear system of fixed pattern, many times and for many right-hand sides.

SuperLU does the same, but it orders and pivots anew at each call, which takes ten times as long.
"""

import ctypes
import graphlib
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

_LANES = 4


class Elimination:
    """Solves with a square matrix whose diagonal makes good pivots.

    The solutions replace the right-hand sides `z` and `r`. `library` holds the compiled
    `elimination.c.j2`; without it, SuperLU does the work.
    """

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
        self._places = places.tocsc()
        self._values = values
        count = places.shape[0]
        self.z = np.zeros((count, -(-int(needed.max()) // _LANES) * _LANES))
        self.r = np.zeros(count)
        self._code = ctypes.CDLL(str(library)) if library else None
        if self._code:
            self._arrays = self._laid_out(places, needed)
            sizes = [count, len(self._arrays[5]), self.z.shape[1] // _LANES]
            pointers = [each.ctypes.data for each in self._arrays]
            self._system = (ctypes.c_longlong * (3 + len(pointers)))(*sizes, *pointers)

    def solve(self) -> None:
        """Solves for `z`. A singular matrix leaves values that are not finite."""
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
        """Solves for `r`, with the transpose of the matrix of the last `solve`."""
        if self._code:
            self._code.eliminate_transposed(self._system)
        else:
            self.r[:] = self._factors.solve(self.r, "T")

    def _laid_out(self, places: sparse.csr_array, needed: np.ndarray) -> list[np.ndarray]:
        """Returns the members of the C struct, in its order."""
        order, block = _ordered(places)
        index = np.arange(len(order))
        entries = places[order][:, order].tocoo()
        i, j, value = entries.row, entries.col, entries.data - 1
        inner = block[i] == block[j]
        first = index.copy()
        outer = np.searchsorted(i[~inner], np.arange(len(order) + 1))
        late, early = np.maximum(i, j)[inner], np.minimum(i, j)[inner]
        np.minimum.at(first, late, early)
        filled = np.cumsum(index - first + 1)
        start = filled - 1 - index
        factors = np.zeros((2, filled[-1]))
        target = start[late] + early + np.where((i <= j)[inner], filled[-1], 0)
        ends = np.searchsorted(block, block, "right")
        width = -(-needed[order] // _LANES)
        whole = [order, ends, first, start, width, value[inner], target, outer]
        whole += [j[~inner], value[~inner]]
        return [*[each.astype(np.intc) for each in whole], self._values, *factors, self.z, self.r]


def _ordered(pattern: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Returns an order that makes the matrix block lower triangular, and each row's block."""
    count, labels = csgraph.connected_components(pattern, connection="strong")
    entries = pattern.tocoo()
    rows, columns = labels[entries.row], labels[entries.col]
    inner = rows == columns
    sorter = graphlib.TopologicalSorter[int](dict.fromkeys(range(count), ()))
    for pair in np.unique(rows[~inner].astype(np.int64) * count + columns[~inner]).tolist():
        sorter.add(*divmod(pair, count))
    block = np.argsort(list(sorter.static_order()))[labels]
    within = sparse.csr_array(
        (np.ones(inner.sum()), (entries.row[inner], entries.col[inner])), pattern.shape
    )
    narrow = csgraph.reverse_cuthill_mckee(within)
    order = narrow[np.argsort(block[narrow], kind="stable")]
    return order, block[order]
