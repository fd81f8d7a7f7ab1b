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
    """`centralities_of_edges`, from symmetric matrices."""
    ends = np.array(np.nonzero(np.triu(sizes, 1)))
    return centralities_of_edges(ends, sizes[*ends], signs[*ends], communities)


def centralities_of_edges(
    ends: np.ndarray,
    sizes: np.ndarray,
    signs: np.ndarray,
    communities: np.ndarray,
    by_paths: bool = True,
) -> np.ndarray:
    """(nodes, `INDICES`) for edges of `sizes` ≥ 0. An edge of sign 0 has no expected influence.

    Closeness and betweenness cost nodes × edges, and are NaN unless `by_paths`.
    """
    nodes, across = len(communities), communities[ends[0]] != communities[ends[1]]
    sums = [
        np.bincount(ends.ravel(), np.tile(own, 2), nodes)
        for own in (sizes, sizes * signs, sizes * across, sizes * signs * across)
    ]
    paths = np.full((2, nodes), np.nan)
    if by_paths:
        linked, renumbered = np.unique(ends[:, sizes > 0], return_inverse=True)
        paths[1] = 0
        if len(linked):
            paths[:, linked] = _by_paths(renumbered.reshape(2, -1), sizes[sizes > 0])
    return np.column_stack([*sums[:2], *paths, *sums[2:]])


def _by_paths(ends: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An edge's length is 1 over its size. Closeness is NaN outside the largest component."""
    nodes, lengths = ends.max() + 1, np.tile(1 / sizes, 2)
    tails, heads = ends.ravel().astype(np.int32), ends[::-1].ravel().astype(np.int32)
    graph = csr_array((lengths, (tails, heads)), (nodes, nodes))
    closeness, through, reached = np.zeros((3, nodes))
    first_reached = np.zeros(nodes, int)  # which tells components apart
    for own in np.array_split(np.arange(nodes), 1 + nodes * len(lengths) // _STEPS_AT_ONCE):
        distances = dijkstra(graph, indices=own)
        within = np.isfinite(distances)
        closeness[own] = 1 / distances.sum(1, where=within)
        reached[own], first_reached[own] = within.sum(1), within.argmax(1)
        through += _passing(distances, own, tails, heads, lengths)
    closeness[first_reached != first_reached[reached.argmax()]] = np.nan
    return closeness, through / 2  # each pair was counted from both ends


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
