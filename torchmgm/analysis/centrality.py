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
_FEW_NODES = 80  # up to here, all distances at once take less time than a search from each node
_TIE = 1e-13  # two sums of the same lengths may differ by this share
_STEPS_AT_ONCE = 1 << 18  # sources times edges, which stay in the cache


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
    """`centralities_of_graphs`, for one graph."""
    return centralities_of_graphs(ends, sizes, signs, communities, 1, by_paths)[0]


def centralities_of_graphs(
    ends: np.ndarray,
    sizes: np.ndarray,
    signs: np.ndarray,
    communities: np.ndarray,
    graphs: int,
    by_paths: bool = True,
) -> np.ndarray:
    """(graphs, nodes, `INDICES`) for edges of `sizes` ≥ 0. One of sign 0 has no expected influence.

    Node v of graph g is `g * nodes + v` in `ends`. Closeness and betweenness cost nodes × edges,
    and are NaN unless `by_paths`.
    """
    nodes = len(communities)
    graph, node = np.divmod(ends, nodes)
    across = communities[node[0]] != communities[node[1]]
    sums = [
        np.bincount(ends.ravel(), np.tile(own, 2), graphs * nodes).reshape(graphs, nodes)
        for own in (sizes, sizes * signs, sizes * across, sizes * signs * across)
    ]
    paths = np.full((2, graphs, nodes), np.nan)
    if by_paths:
        linked, renumbered = np.unique(node[:, sizes > 0], return_inverse=True)
        paths[1] = 0
        if len(linked):
            among_linked = graph[:, sizes > 0] * len(linked) + renumbered.reshape(2, -1)
            paths[:, :, linked] = _by_paths(among_linked, sizes[sizes > 0], graphs, len(linked))
    return np.stack([*sums[:2], *paths, *sums[2:]], axis=2)


def _by_paths(ends: np.ndarray, sizes: np.ndarray, graphs: int, nodes: int) -> np.ndarray:
    """(2, graphs, nodes): closeness, which is NaN outside the largest component, and betweenness.

    An edge's length is 1 over its size. One search starts from the same node of every graph.
    """
    lengths = np.tile(1 / sizes, 2)
    tails, heads = ends.ravel().astype(np.int32), ends[::-1].ravel().astype(np.int32)
    joined = csr_array((lengths, (tails, heads)), (graphs * nodes,) * 2)
    every = _all_distances(tails, heads, lengths, graphs, nodes) if nodes <= _FEW_NODES else None
    closeness, through, reached = np.zeros((3, graphs, nodes))
    first_reached = np.zeros((graphs, nodes), int)  # which tells components apart
    pieces = min(1 + nodes * len(lengths) // _STEPS_AT_ONCE, nodes)
    for own in np.array_split(np.arange(nodes), pieces):
        sources = np.add.outer(own, np.arange(graphs) * nodes)
        if every is None:
            distances = np.array([dijkstra(joined, indices=row, min_only=True) for row in sources])
        else:
            distances = every[own].reshape(len(own), -1)
        through += _passing(distances, sources, tails, heads, lengths).reshape(graphs, nodes)
        distances = distances.reshape(len(own), graphs, nodes).swapaxes(0, 1)
        within = np.isfinite(distances)
        totals = distances.sum(2, where=within)
        closeness[:, own] = 1 / np.where(totals > 0, totals, np.nan)
        reached[:, own], first_reached[:, own] = within.sum(2), within.argmax(2)
    of_largest = np.take_along_axis(first_reached, reached.argmax(1)[:, None], 1)
    closeness[first_reached != of_largest] = np.nan
    return np.stack([closeness, through / 2])  # each pair was counted from both ends


def _all_distances(
    tails: np.ndarray, heads: np.ndarray, lengths: np.ndarray, graphs: int, nodes: int
) -> np.ndarray:
    """(sources, graphs, nodes), by Floyd and Warshall's method."""
    distances = np.full((nodes, nodes, graphs), np.inf)
    distances[tails % nodes, heads % nodes, tails // nodes] = lengths
    distances[np.arange(nodes), np.arange(nodes)] = 0
    for node in range(nodes):
        np.minimum(distances, distances[:, node, None] + distances[node], out=distances)
    return distances.swapaxes(1, 2)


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
    ends = distances[:, heads]
    source, step = np.nonzero((starts + lengths <= ends * (1 + _TIE)) & (starts < ends))
    before, after = source * nodes + tails[step], source * nodes + heads[step]
    own = (np.arange(len(sources))[:, None] * nodes + sources).ravel()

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
