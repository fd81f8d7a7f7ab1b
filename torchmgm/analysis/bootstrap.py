"""Edges over resamples, and their percentiles."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..model.coefficients import Failures
from ..model.problems.regressions import NodeRegressions
from ..resampling.tally import upper_triangles
from .refits import Graphs


@dataclass(frozen=True)
class WeighEdges:
    """Each sample's weights (samples, nodes²), negative where an edge opposes `signs`."""

    rho: float
    signs: np.ndarray  # (nodes, nodes)

    def __call__(
        self, regressions: NodeRegressions, samples: list[np.ndarray]
    ) -> tuple[sparse.csr_array, Failures]:
        fits = regressions.read(regressions.walk(samples).solve([self.rho]))
        weights = np.where(fits.signs * self.signs < 0, -fits.weights, fits.weights)
        return upper_triangles(weights), fits.estimates.failures()


def against_signs(graphs: Graphs, signs: np.ndarray) -> sparse.csr_array:
    """Each sample's strengths (samples, nodes²), negative where an edge opposes `signs`."""
    opposed = graphs.signs.multiply(signs.reshape(1, -1)) < 0
    return sparse.csr_array(graphs.strengths - 2 * graphs.strengths.multiply(opposed))


def summarize(weights: sparse.csr_array, level: float) -> np.ndarray:
    """(3, nodes²): each edge's lower and upper percentile, and how often it is non-zero."""
    summary = np.zeros((3, weights.shape[1]))
    seen = np.unique(weights.indices)
    for edges in np.array_split(seen, len(seen) // 4096 + 1):
        draws = weights[:, edges].toarray()
        summary[:2, edges] = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        summary[2, edges] = (draws != 0).mean(0)
    return summary
