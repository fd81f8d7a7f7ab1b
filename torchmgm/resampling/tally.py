"""How often each edge was selected, summed over samples."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..common.keys import distinct, find, sum_by_key
from ..model.coefficients import Failures


@dataclass(frozen=True)
class Tally:
    """Sums over samples. Edge (i, j), with i < j, is column `i * nodes + j`."""

    grid: sparse.csr_array  # (rhos * kappas, nodes²): selections at each grid point. It may
    # end early, where all its samples have stopped and its last counts would only repeat.
    # (4, nodes²), at each sample's last fit: selections at any κ; and weights, signs and
    # selections at the first κ
    last: sparse.csr_array
    failures: Failures
    reached: np.ndarray  # (rhos,): the samples that were still within their budget at each
    kappa_count: int

    def __add__(self, other: "Tally") -> "Tally":
        failures = self.failures.merge(other.failures)
        reached = self.reached + other.reached
        rows = max(self.grid.shape[0], other.grid.shape[0])
        return Tally(
            self._extended(rows) + other._extended(rows),
            self.last + other.last,
            failures,
            reached,
            self.kappa_count,
        )

    def _extended(self, rows: int) -> sparse.csr_array:
        if not (missing := (rows - self.grid.shape[0]) // self.kappa_count):
            return self.grid
        return sparse.vstack([self.grid, *[self.grid[-self.kappa_count :]] * missing], format="csr")

    def while_any_went_on(self) -> "Tally":
        """Without the end of the grid, where every sample has stopped and counts only repeat."""
        steps = max(int(np.count_nonzero(self.reached)), 1)
        return replace(
            self, grid=self.grid[: steps * self.kappa_count], reached=self.reached[:steps]
        )


# SciPy takes memory for every column to pick columns, to reduce over rows and to multiply. Here the
# columns are all pairs of nodes, so these functions first leave out those that are empty.


def sum_rows(
    keys: np.ndarray, columns: int, rows: int, values: np.ndarray | None = None
) -> sparse.csr_array:
    """The sums of `values`, or else the counts, at the places `keys` of a matrix."""
    if values is None:
        ordered = np.sort(keys)
        starts = np.flatnonzero(np.diff(ordered, prepend=-1))
        places, sums = ordered[starts], np.diff(starts, append=len(keys)).astype(np.int32)
    else:
        places = distinct(keys)
        sums = sum_by_key(places, keys, values)
    return sparse.csr_array(
        (sums, places % columns, places.searchsorted(np.arange(rows + 1) * columns)),
        (rows, columns),
    )


def among(matrix: sparse.csr_array, keys: np.ndarray) -> sparse.csr_array:
    """The columns `keys`, which are sorted."""
    entries = matrix.tocoo()
    place = find(keys, entries.col)
    kept = place >= 0
    return sparse.csr_array(
        (entries.data[kept], (entries.row[kept], place[kept])), (matrix.shape[0], len(keys))
    )


def used_columns(matrix: sparse.csr_array) -> np.ndarray:
    return distinct(matrix.indices[matrix.data != 0].astype(np.int64))


def combine_rows(weights: sparse.sparray, matrix: sparse.csr_array) -> sparse.csr_array:
    """`weights @ matrix`"""
    used = used_columns(matrix)
    product = sparse.csr_array(weights @ among(matrix, used))
    product.sort_indices()
    return sparse.csr_array(
        (product.data, used[product.indices], product.indptr), (product.shape[0], matrix.shape[1])
    )
