"""Edges and centralities over resamples, and their percentiles."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..common.keys import PairTable, ends_of, look_up
from ..model.problems.regressions import NodeRegressions
from ..resampling.tally import among
from .centrality import INDICES, centralities_of_graphs
from .refits import Graphs

_EDGES_AT_ONCE = 4096
_NEVER_NEGATIVE = np.array(["influence" not in index for index in INDICES])


@dataclass(frozen=True)
class WeighEdges:
    """Each sample's weights and signs, at one ρ."""

    rho: float

    def __call__(self, regressions: NodeRegressions, samples: list[np.ndarray]) -> Graphs:
        fits = regressions.read(regressions.walk(samples).solve([self.rho]))
        return Graphs.of(
            fits.keys, fits.weights, fits.signs, len(samples), fits.estimates.failures()
        )


def against_signs(graphs: Graphs, whole: PairTable) -> sparse.csr_array:
    """(samples, nodes²): the strengths, negative where an edge opposes the `whole` table's."""
    opposed = graphs.signs.copy()
    opposed.data = (opposed.data * look_up(whole.keys, whole["sign"], opposed.indices) < 0).astype(
        np.int8
    )
    return sparse.csr_array(graphs.strengths - 2 * graphs.strengths.multiply(opposed))


def summarize(weights: sparse.csr_array, keys: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The lower and upper percentile of the edges `keys`, and how often each is non-zero."""
    summary, by_edge = np.zeros((3, len(keys))), among(weights, keys).tocsc()
    for start in range(0, len(keys), _EDGES_AT_ONCE):
        edges = slice(start, start + _EDGES_AT_ONCE)
        draws = by_edge[:, edges].toarray()
        summary[:2, edges], summary[2, edges] = percentiles(draws, level), (draws != 0).mean(0)
    return dict(zip(("lower", "upper", "frequency"), summary, strict=True))


def percentiles(draws: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)


def centralities_of(
    graphs: Graphs, communities: np.ndarray, progress: Callable[[int], object]
) -> np.ndarray:
    """(samples, nodes, indices). A node outside the largest component has the closeness 0."""
    found = np.zeros((len(graphs), len(communities), len(INDICES)), np.float32)
    nodes = len(communities)
    at_once = max(_EDGES_AT_ONCE * len(graphs) // (graphs.strengths.nnz + len(graphs)), 1)
    for first in range(0, len(graphs), at_once):
        some = graphs.take(np.arange(len(graphs))[first : first + at_once])
        strengths, signs = some.strengths.tocoo(), some.signs.tocoo()
        keys, signed = (own.row * np.int64(nodes**2) + own.col for own in (strengths, signs))
        ends = ends_of(keys, nodes) + strengths.row * nodes
        indices = centralities_of_graphs(
            ends, strengths.data, look_up(signed, signs.data, keys), communities, len(some)
        )
        found[first : first + at_once] = np.nan_to_num(indices)
        progress(len(some))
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
