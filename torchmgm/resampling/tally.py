"""How often each edge was selected, summed over samples."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..model.coefficients import Failures


@dataclass(frozen=True)
class Tally:
    """Sums over samples. Edge (i, j), with i < j, is column `i * nodes + j`."""

    grid: sparse.csr_array  # (rhos * kappas, nodes²): selections at each grid point
    # (4, nodes²), at each sample's last fit: selections at any κ; and weights, signs and
    # selections at the first κ
    last: sparse.csr_array
    failures: Failures
    reached: np.ndarray  # (rhos,): the samples that were still within their budget at each

    def __add__(self, other: "Tally") -> "Tally":
        failures = self.failures.merge(other.failures)
        reached = self.reached + other.reached
        return Tally(self.grid + other.grid, self.last + other.last, failures, reached)

    def arrays(self) -> dict[str, np.ndarray]:
        """The tally as plain arrays, for a file."""
        counts = pack_sparse(grid=self.grid, last=self.last) | {"reached": self.reached}
        return self.failures.arrays() | counts

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Tally":
        grid, last = (unpack_sparse(arrays, name) for name in ("grid", "last"))
        # Before format 4 it was not recorded where samples stopped, so none is taken to have.
        reached = arrays.get("reached", np.array([len(arrays.get("done", ()))]))
        return cls(grid, last, Failures.from_arrays(arrays), reached)

    def while_any_went_on(self, kappas: int) -> "Tally":
        """Without the end of the grid, where every sample has stopped and counts only repeat."""
        steps = max(int(np.count_nonzero(self.reached)), 1)
        return replace(self, grid=self.grid[: steps * kappas], reached=self.reached[:steps])


def pack_sparse(**matrices: sparse.csr_array) -> dict[str, np.ndarray]:
    """Each matrix as three plain arrays."""
    arrays = {}
    for name, matrix in matrices.items():
        entries = matrix.tocoo()
        arrays[f"{name}_place"] = np.stack([entries.row, entries.col])
        arrays[f"{name}_value"] = entries.data
        arrays[f"{name}_shape"] = np.array(entries.shape)
    return arrays


def unpack_sparse(arrays: dict[str, np.ndarray], name: str) -> sparse.csr_array:
    entries = arrays[f"{name}_value"], tuple(arrays[f"{name}_place"])
    return sparse.csr_array(entries, tuple(arrays[f"{name}_shape"]))


def upper_triangles(matrices: np.ndarray) -> sparse.csr_array:
    """The entries of `matrices` (…, nodes, nodes) above the diagonal, a sparse row for each."""
    nodes = matrices.shape[-1]
    above = ~np.tri(nodes, dtype=bool)
    # SciPy would take several times as long to find them.
    places = np.flatnonzero((matrices != 0) & above)
    rows = matrices.size // nodes**2
    starts = places.searchsorted(np.arange(rows + 1) * nodes**2)
    return sparse.csr_array((matrices.take(places), places % nodes**2, starts), (rows, nodes**2))


def symmetric(rows: np.ndarray) -> np.ndarray:
    """The inverse of `upper_triangles`, for dense `rows` (…, nodes²)."""
    nodes = round(rows.shape[-1] ** 0.5)
    upper = rows.reshape(*rows.shape[:-1], nodes, nodes)
    return upper + upper.swapaxes(-1, -2)
