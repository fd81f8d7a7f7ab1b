"""Groups of nodes that are joined more strongly to each other than to the rest."""

import numpy as np
from scipy.sparse import csr_array, triu
from scipy.sparse.csgraph import connected_components

_RUNS = 10  # Louvain's method depends on the order of the nodes, so the best of several is kept
_MOST_EDGES_RUN = 50_000  # over all runs; a larger graph gets fewer
_SHUFFLES = (4, 30)  # the fewest, for a large graph, whose modularity by chance hardly varies
_CLEAR = 2.0  # deviations by which a split must beat those of shuffled graphs
_DECIDED = 8.0  # standard errors from that bar, at which more shuffles could not change the answer
# The errors of neighbouring edges are correlated, which gives one trait up to this much modularity.
_LEAST_GAIN = 0.04
_LARGEST_WHOLE = 2000  # nodes. One community of more would tell a reader nothing.


def find_communities(given: np.ndarray | csr_array, seed: int = 0) -> np.ndarray:
    """(nodes,): each node's community, numbered from the largest. A lone node has its own.

    Only the sizes of edges count, since an item that is keyed in reverse belongs with its scale.
    Louvain's method splits any graph, so a connected part stays whole unless its split is more
    modular than those of the same edges placed at random.
    """
    random, sizes = np.random.default_rng(seed), csr_array(given)
    sizes.eliminate_zeros()
    runs = int(np.clip(_MOST_EDGES_RUN // max(sizes.nnz // 2, 1), 1, _RUNS))
    labels = louvain(sizes, random, runs)
    parts = connected_components(sizes, directed=False)[1]
    split = np.bincount(parts[np.unique(labels, return_index=True)[1]]) > 1
    for members in (np.flatnonzero(parts == part) for part in np.flatnonzero(split)):
        own = sizes[members][:, members]
        if len(members) <= _LARGEST_WHOLE and not _beats_chance(own, labels[members], random):
            labels[members] = labels[members[0]]
    _, first, labels, counts = np.unique(labels, True, True, True)
    return np.argsort(np.lexsort((first, -counts)))[labels]


def louvain(
    given: np.ndarray | csr_array, random: np.random.Generator, runs: int = 1
) -> np.ndarray:
    """(nodes,): the labels of the most modular of some `runs`."""
    sizes, nodes = csr_array(given), given.shape[0]
    if not sizes.nnz:
        return np.arange(nodes)
    import networkx as nx

    graph, found = nx.from_scipy_sparse_array(sizes), []
    for seed in random.integers(2**31, size=runs).tolist():
        found.append(labels := np.zeros(nodes, int))
        for label, members in enumerate(nx.community.louvain_communities(graph, seed=seed)):
            labels[list(members)] = label
    return max(found, key=lambda labels: modularity(sizes, labels))


def modularity(sizes: np.ndarray | csr_array, labels: np.ndarray) -> float:
    """Newman's: the share of all strength that is within communities, less that share by chance."""
    edges = csr_array(sizes).tocoo()
    if not (total := edges.data.sum()):
        return 0.0
    within = edges.data[labels[edges.row] == labels[edges.col]].sum() / total
    return float(within - np.square(np.bincount(labels[edges.row], edges.data) / total).sum())


def _beats_chance(sizes: csr_array, labels: np.ndarray, random: np.random.Generator) -> bool:
    pairs, values = np.array(np.triu_indices(len(labels), 1)), triu(sizes).data
    own, by_chance = modularity(sizes, labels), []
    for _ in range(np.clip(_MOST_EDGES_RUN // (2 * sizes.nnz), *_SHUFFLES)):
        one, other = pairs[:, random.choice(pairs.shape[1], len(values), replace=False)]
        shuffled = csr_array(
            (np.tile(values, 2), (np.r_[one, other], np.r_[other, one])), sizes.shape
        )
        by_chance.append(modularity(shuffled, louvain(shuffled, random)))
        if len(by_chance) >= _SHUFFLES[0]:
            spread = float(np.std(by_chance, ddof=1))
            margin = own - np.mean(by_chance) - max(_CLEAR * spread, _LEAST_GAIN)
            if abs(margin) > _DECIDED * spread / np.sqrt(len(by_chance)):
                break
    return bool(margin > 0)
