"""Count how often each edge is selected. Coefficients do not outlive their chunk."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..model.coefficients import Failures, SolvedRegressions
from ..model.fitted_graphs import FittedGraphs
from ..model.problems.regressions import NodeRegressions
from ..resampling.tally import Tally, upper_triangles

_SEGMENT = 5  # values of ρ between looks at the edge budget


def _count(selected: np.ndarray) -> np.ndarray:
    """The sum over the first axis. Adding bytes, where they cannot overflow, is much faster."""
    narrow = np.uint8 if len(selected) <= np.iinfo(np.uint8).max else np.int32
    return selected.view(np.uint8).sum(0, dtype=narrow).astype(np.int32)


def _last_fits(selected: np.ndarray, fits: FittedGraphs) -> sparse.csr_array:
    """`Tally.last`, from `selected` (samples, kappas, nodes, nodes) and the first κ's `fits`."""
    sums = [selected.any(1), fits.weights, fits.signs, selected[:, 0]]
    return upper_triangles(np.stack([part.sum(0, dtype=float) for part in sums]))


@dataclass(frozen=True)
class CountOnGrid:
    """Fit every sample at every grid point."""

    rhos: np.ndarray

    def __call__(self, regressions: NodeRegressions, samples: list[np.ndarray]) -> Tally:
        graphs, last, failures = regressions.walk(samples).solve_for_graphs(self.rhos)
        kappas = len(regressions.settings.kappas)
        selected = graphs.reshape(len(self.rhos), len(samples), kappas, *graphs.shape[1:])
        at_first_kappa = last if kappas == 1 else last.take(np.arange(0, len(last), kappas))
        grid = upper_triangles(_count(selected.swapaxes(0, 1)))
        at_the_end = _last_fits(selected[-1], regressions.read(at_first_kappa))
        return Tally(grid, at_the_end, failures, np.full(len(self.rhos), len(samples)))


@dataclass(frozen=True)
class CountWithinBudget:
    """Stop each sample before its graph, joined over κ, passes `budget` edges.

    A sample that has stopped counts with its last graph at all later ρ.
    """

    rhos: np.ndarray
    budget: int

    def __call__(self, regressions: NodeRegressions, samples: list[np.ndarray]) -> Tally:
        walk = regressions.walk(samples)
        nodes = len(regressions.factors.variables)
        kappas = len(regressions.settings.kappas)
        selected = np.zeros((len(samples), kappas, nodes, nodes), bool)
        going, last = np.ones(len(samples), bool), np.full(len(samples), -1)
        grid: list[sparse.csr_array] = []
        reached = np.zeros(len(self.rhos), int)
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
                selected[going], reached[len(grid)] = graphs[going], going.sum()
                last[going] = len(grid) * len(samples) + np.flatnonzero(going)
                grid.append(upper_triangles(_count(selected)))
        fits = regressions.read(SolvedRegressions.join(kept).take(last[last >= 0]))
        return Tally(
            sparse.vstack(grid, format="csr"), _last_fits(selected, fits), failures, reached
        )
