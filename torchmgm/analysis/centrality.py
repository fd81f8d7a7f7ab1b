"""Which nodes are central, and which bridge communities, as qgraph and networktools define it."""

import networkx as nx
import numpy as np

INDICES = (
    "strength",
    "expected_influence",
    "closeness",
    "betweenness",
    "bridge_strength",
    "bridge_expected_influence",
)


def centralities(
    sizes: np.ndarray, signs: np.ndarray, communities: np.ndarray, paths: bool = True
) -> np.ndarray:
    """(nodes, `INDICES`) for edges of `sizes` ≥ 0. An edge of sign 0 has no expected influence.

    Without `paths`, which are slow on a large graph, closeness and betweenness are NaN.
    """
    signed = sizes * signs
    across = communities[:, None] != communities
    closeness, betweenness = _by_paths(sizes) if paths else np.full((2, len(sizes)), np.nan)
    bridges = ((matrix * across).sum(1) for matrix in (sizes, signed))
    return np.column_stack([sizes.sum(1), signed.sum(1), closeness, betweenness, *bridges])


def _by_paths(sizes: np.ndarray) -> np.ndarray:
    """An edge's length is 1 over its size. Closeness is NaN outside the largest component."""
    graph = nx.empty_graph(len(sizes))
    found = np.full((2, len(sizes)), np.nan)
    one, other = np.nonzero(np.triu(sizes))
    graph.add_weighted_edges_from(
        zip(one.tolist(), other.tolist(), (1 / sizes[one, other]).tolist(), strict=True)
    )
    largest = max(nx.connected_components(graph), key=len)
    for node in largest if len(largest) > 1 else ():
        found[0, node] = 1 / sum(nx.single_source_dijkstra_path_length(graph, node).values())
    found[1] = list(nx.betweenness_centrality(graph, normalized=False, weight="weight").values())
    return found
