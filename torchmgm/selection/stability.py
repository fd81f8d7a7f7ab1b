"""Count how often each edge is selected. Coefficients do not outlive their chunk."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..model.estimates import Estimates, Failures
from ..model.fits import Fits
from ..model.regressions import NodeRegressions

_SEGMENT = 5  # values of ρ between looks at the edge budget


@dataclass(frozen=True)
class Tally:
    """Sums over samples. Edge (i, j), with i < j, is column `i * nodes + j`."""

    grid: sparse.csr_array  # (rhos * kappas, nodes²): selections at each grid point
    # (4, nodes²), at each sample's last fit: selections at any κ; and weights, signs and
    # selections at the first κ
    last: sparse.csr_array
    failures: Failures

    def __add__(self, other: "Tally") -> "Tally":
        failures = self.failures.merge(other.failures)
        return Tally(self.grid + other.grid, self.last + other.last, failures)

    def arrays(self) -> dict[str, np.ndarray]:
        """The tally as plain arrays, for a file."""
        arrays = {"failures": self.failures.counts, "violation": np.array(self.failures.worst)}
        for name, matrix in (("grid", self.grid.tocoo()), ("last", self.last.tocoo())):
            arrays |= {f"{name}_place": np.stack([matrix.row, matrix.col])}
            arrays |= {f"{name}_value": matrix.data, f"{name}_shape": np.array(matrix.shape)}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Tally":
        grid, last = (
            sparse.csr_array(
                (arrays[f"{name}_value"], tuple(arrays[f"{name}_place"])),
                tuple(arrays[f"{name}_shape"]),
            )
            for name in ("grid", "last")
        )
        return cls(grid, last, Failures(arrays["failures"], float(arrays["violation"])))


def upper_triangles(matrices: np.ndarray) -> sparse.csr_array:
    """Symmetric `matrices` (…, nodes, nodes) as sparse rows of their upper triangles."""
    return sparse.csr_array(np.triu(matrices, 1).reshape(-1, matrices.shape[-1] ** 2))


def symmetric(rows: np.ndarray) -> np.ndarray:
    """The inverse of `upper_triangles`, for dense `rows` (…, nodes²)."""
    nodes = round(rows.shape[-1] ** 0.5)
    upper = rows.reshape(*rows.shape[:-1], nodes, nodes)
    return upper + upper.swapaxes(-1, -2)


def _last_fits(selected: np.ndarray, fits: Fits) -> sparse.csr_array:
    """`Tally.last`, from `selected` (samples, kappas, nodes, nodes) and the first κ's `fits`."""
    sums = [selected.any(1), fits.weights, fits.signs, fits.adjacency]
    return upper_triangles(np.stack([part.sum(0, dtype=float) for part in sums]))


@dataclass(frozen=True)
class CountOnGrid:
    """Fit every sample at every grid point."""

    rhos: np.ndarray

    def __call__(self, regressions: NodeRegressions, samples: list[np.ndarray]) -> Tally:
        fits = regressions.read(regressions.walk(samples).solve(self.rhos))
        shape = (len(self.rhos), len(samples), len(regressions.settings.kappas))
        selected = fits.adjacency.reshape(*shape, *fits.adjacency.shape[1:])
        last = fits.take(np.arange(len(fits.estimates)).reshape(shape)[-1, :, 0])
        grid = upper_triangles(selected.sum(1, dtype=np.int32))
        return Tally(grid, _last_fits(selected[-1], last), fits.estimates.failures())


@dataclass(frozen=True)
class CountWithinBudget:
    """Stop each sample before its graph, joined over κ, passes `budget` edges.

    A sample that has stopped counts with its last graph at all later ρ.
    """

    rhos: np.ndarray
    budget: int

    def __call__(self, regressions: NodeRegressions, samples: list[np.ndarray]) -> Tally:
        walk, nodes = regressions.walk(samples), len(regressions.table.variables)
        kappas = len(regressions.settings.kappas)
        selected = np.zeros((len(samples), kappas, nodes, nodes), bool)
        going, last = np.ones(len(samples), bool), np.full(len(samples), -1)
        grid: list[sparse.csr_array] = []
        kept, failures = [], Failures(np.zeros(nodes, int), 0.0)
        for rhos in np.array_split(self.rhos, -(-len(self.rhos) // _SEGMENT)):
            if not going.any():
                grid += grid[-1:] * len(rhos)
                continue
            estimates = walk.solve(rhos, going[:, None, None])
            failures = failures.merge(estimates.failures())
            kept.append(estimates.take(np.arange(0, len(estimates), kappas)))
            for graphs in regressions.read(estimates).adjacency.reshape(-1, *selected.shape):
                going &= np.count_nonzero(graphs.any(1), axis=(1, 2)) <= 2 * self.budget
                selected[going] = graphs[going]
                last[going] = len(grid) * len(samples) + np.flatnonzero(going)
                grid.append(upper_triangles(selected.sum(0, dtype=np.int32)))
        fits = regressions.read(Estimates.join(kept).take(last[last >= 0]))
        return Tally(sparse.vstack(grid, format="csr"), _last_fits(selected, fits), failures)
