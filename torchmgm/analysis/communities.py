"""Groups of nodes that are joined more strongly to each other than to the rest."""

import networkx as nx
import numpy as np

_RUNS = 10  # Louvain's method depends on the order of the nodes, so the best of several is kept
_MOST_EDGES_RUN = 50_000  # over all runs; a larger graph gets fewer


def find_communities(sizes: np.ndarray, seed: int = 0) -> np.ndarray:
    """(nodes,): each node's community, numbered from the largest. A lone node has its own.

    Only the `sizes` of edges count, since an item that is keyed in reverse belongs with its scale.
    """
    graph = nx.from_numpy_array(sizes)
    if not graph.number_of_edges():
        return np.arange(len(sizes))
    runs = int(np.clip(_MOST_EDGES_RUN // graph.number_of_edges(), 1, _RUNS))
    seeds = np.random.default_rng(seed).integers(2**31, size=runs).tolist()
    partitions = (nx.community.louvain_communities(graph, seed=own) for own in seeds)
    best = max(partitions, key=lambda partition: nx.community.modularity(graph, partition))
    labels = np.zeros(len(sizes), int)
    for label, members in enumerate(
        sorted(best, key=lambda members: (-len(members), min(members)))
    ):
        labels[list(members)] = label
    return labels
