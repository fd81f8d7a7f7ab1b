"""Which nodes are central, and which bridge communities, as qgraph and networktools define it."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

INDICES = (
    "strength",
    "expected_influence",
    "closeness",
    "betweenness",
    "bridge_strength",
    "bridge_expected_influence",
)
_STEPS_AT_ONCE = 1 << 21  # sources times edges


def centralities(sizes: np.ndarray, signs: np.ndarray, communities: np.ndarray) -> np.ndarray:
    """(nodes, `INDICES`) for edges of `sizes` ≥ 0. An edge of sign 0 has no expected influence."""
    signed = sizes * signs
    across = communities[:, None] != communities
    bridges = ((matrix * across).sum(1) for matrix in (sizes, signed))
    return np.column_stack([sizes.sum(1), signed.sum(1), *_by_paths(sizes), *bridges])


def _by_paths(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An edge's length is 1 over its size. Closeness is NaN outside the largest component."""
    nodes = len(sizes)
    tails, heads = (ends.astype(np.int32) for ends in np.nonzero(sizes))
    lengths = 1 / sizes[tails, heads]
    distances = dijkstra(csr_array((lengths, (tails, heads)), sizes.shape))
    reached = np.isfinite(distances)
    largest = reached[reached.sum(1).argmax()]
    closeness = np.full(nodes, np.nan)
    if largest.sum() > 1:
        closeness[largest] = 1 / distances[np.ix_(largest, largest)].sum(1)
    blocks = np.array_split(np.arange(nodes), 1 + nodes * len(lengths) // _STEPS_AT_ONCE)
    through = sum(_passing(distances[own], own, tails, heads, lengths) for own in blocks)
    return closeness, np.asarray(through) / 2  # each pair was counted from both ends


def _passing(
    distances: np.ndarray,
    sources: np.ndarray,
    tails: np.ndarray,
    heads: np.ndarray,
    lengths: np.ndarray,
) -> np.ndarray:
    """(nodes,): the shortest paths from `sources` through each node, by Brandes' method (2001).

    Its two sweeps run for all sources at once, one more step of every path at a time.
    """
    nodes, starts = distances.shape[1], distances[:, tails]
    source, step = np.nonzero((starts + lengths == distances[:, heads]) & np.isfinite(starts))
    before, after = source * nodes + tails[step], source * nodes + heads[step]
    own = np.arange(len(sources)) * nodes + sources

    def sweep(arriving: np.ndarray, tail: np.ndarray, head: np.ndarray) -> np.ndarray:
        total = np.zeros(distances.size)
        while (arriving := np.bincount(head, arriving[tail], distances.size)).any():
            total += arriving
        return total

    paths = sweep(np.bincount(own, minlength=distances.size), before, after)
    paths[own] = 1
    # A node passes on one share of each farther node's paths for each way from here to there.
    through = paths * sweep(1 / np.where(paths > 0, paths, np.inf), after, before)
    through[own] = 0
    return through.reshape(-1, nodes).sum(0)
