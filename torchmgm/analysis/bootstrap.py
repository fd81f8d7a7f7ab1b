"""Edges and centralities over resamples, and their percentiles."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..model.problems.regressions import NodeRegressions
from .centrality import INDICES, centralities
from .refits import Graphs

_NEVER_NEGATIVE = np.array(["influence" not in index for index in INDICES])


@dataclass(frozen=True)
class WeighEdges:
    """Each sample's weights and signs, at one ρ."""

    rho: float

    def __call__(self, regressions: NodeRegressions, samples: list[np.ndarray]) -> Graphs:
        fits = regressions.read(regressions.walk(samples).solve([self.rho]))
        return Graphs.of(fits.weights, fits.signs, fits.estimates.failures())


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
        summary[:2, edges] = percentiles(draws, level)
        summary[2, edges] = (draws != 0).mean(0)
    return summary


def percentiles(draws: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)


def centralities_of(
    graphs: Graphs, communities: np.ndarray, progress: Callable[[int], object]
) -> np.ndarray:
    """(samples, nodes, indices). A node outside the largest component has the closeness 0."""
    found = np.zeros((len(graphs), len(communities), len(INDICES)), np.float32)
    for own, graph in zip(found, graphs, strict=True):
        own[:] = np.nan_to_num(centralities(*graph, communities))
        progress(1)
    return found


def around(estimate: np.ndarray, draws: np.ndarray, level: float) -> np.ndarray:
    """(2, …): the percentiles of `draws`, moved so that their median is at the `estimate`.

    A resample has the table's noise and its own, so it has more chance edges than the table. Every
    sum over edges is then too high in the draws, although they vary by the right amount.
    """
    return estimate + percentiles(draws, level) - np.median(draws, axis=0)


def centrality_intervals(estimate: np.ndarray, draws: np.ndarray, level: float) -> np.ndarray:
    """(2, nodes, indices)"""
    bounds = around(estimate, draws, level)
    return np.where(_NEVER_NEGATIVE, bounds.clip(min=0), bounds)
