"""Where the nodes go. The same graph always gives the same picture."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial import KDTree

_LARGEST_STRESS = 400  # nodes; beyond it, minimising the stress of all pairs takes too long
_LARGEST_CLEARED = 40
_APART = 2.5  # mean distances added between communities, if every edge crossed between them


def place(ends: np.ndarray, strengths: np.ndarray, communities: np.ndarray) -> np.ndarray:
    """(nodes, 2) from -1 to 1. Strong edges are short, and communities stay together."""
    import networkx as nx

    nodes = len(communities)
    if not len(ends):
        return np.array(list(nx.circular_layout(range(nodes)).values()))
    across = communities[ends[:, 0]] != communities[ends[:, 1]]
    places = tuple(ends.T.astype(np.int32))
    lengths = csr_array((1.6 - np.sqrt(strengths), places), (nodes, nodes))
    if nodes <= _LARGEST_STRESS:
        distances = shortest_path(lengths, directed=False)
        farthest = distances[np.isfinite(distances)].max()
        distances = np.nan_to_num(distances, posinf=0.6 * farthest + 0.8)
        # Where many edges cross between communities, distances alone would mix them.
        apart = _APART * across.mean() * distances.mean()
        distances += apart * (communities[:, None] != communities)
        found = nx.kamada_kawai_layout(
            nx.empty_graph(nodes), dict(enumerate(map(dict, map(enumerate, distances))))
        )
    else:
        pulls = csr_array((np.where(across, 0.2, 1) * (0.5 + strengths), places), (nodes, nodes))
        found = nx.spring_layout(nx.from_scipy_sparse_array(pulls), seed=0)
    points = _separate(_fit_square(np.array([found[node] for node in range(nodes)])))
    return _clear_edges(points, ends) if nodes <= _LARGEST_CLEARED else points


def spacing(nodes: int) -> float:
    """The least distance that `place` aims to leave between nodes."""
    return min(0.55, (1.3 if nodes <= 16 else 1.05) / np.sqrt(nodes))


def _fit_square(points: np.ndarray) -> np.ndarray:
    low, high = points.min(0), points.max(0)
    return (points - (low + high) / 2) / np.maximum((high - low) / 2, (high - low).max() / 3)


def _separate(points: np.ndarray) -> np.ndarray:
    least = spacing(len(points))
    points = points + np.random.default_rng(0).normal(0, 1e-4, points.shape)
    for _ in range(300):
        close = KDTree(points).query_pairs(least * 0.99, output_type="ndarray")
        if not len(close):
            break
        apart = points[close[:, 0]] - points[close[:, 1]]
        push = apart * (least / np.linalg.norm(apart, axis=1, keepdims=True) - 1) * 0.4
        np.add.at(points, close[:, 0], push)
        np.add.at(points, close[:, 1], -push)
    return _fit_square(points)


def _clear_edges(points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Nudge nodes off the edges that pass behind them, which would look like two other edges."""
    random, least = np.random.default_rng(0), spacing(len(points))
    incident = (ends[:, :, None] == np.arange(len(points))).any(1)

    def cost(moved: np.ndarray) -> float:
        places = moved @ [1, 1j]
        start, span = places[ends[:, :1]], places[ends[:, 1:]] - places[ends[:, :1]]
        along = ((places - start) / span).real.clip(0, 1)
        behind = (0.45 - np.abs(places - start - along * span) / least).clip(min=0)[~incident]
        crowded = np.triu(1 - np.abs(places - places[:, None]) / least, 1).clip(min=0)
        return (behind**2).sum() + 2 * (crowded**2).sum() + 0.004 * ((moved - points) ** 2).sum()

    best, lowest = points, cost(points)
    for node in np.tile(np.arange(len(points)), 60):
        trial = best.copy()
        trial[node] = (trial[node] + random.normal(0, least / 3, 2)).clip(-1, 1)
        if (value := cost(trial)) < lowest:
            best, lowest = trial, value
    return best
