"""Where the nodes go. The same graph always gives the same picture."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial import KDTree

from .packing import packed

_LARGEST_STRESS = 400  # nodes; beyond it, minimising the stress of all pairs takes too long
_LARGEST_CLEARED = 40
MOST_TOGETHER = 60  # nodes; in a larger graph, components go apart and lone nodes are not drawn
_APART = 2.5  # mean distances added between communities, if every edge crossed between them
_PIVOTS = 40  # nodes, whose distances to all others stand for those of all pairs
_STEPS = 40  # of majorisation, after which the picture hardly changes


def place(ends: np.ndarray, strengths: np.ndarray, communities: np.ndarray) -> np.ndarray:
    """(nodes, 2) from -1 to 1. Strong edges are short, and communities stay together."""
    nodes = len(communities)
    if not len(ends) and nodes <= MOST_TOGETHER:
        angles = np.linspace(0, 2 * np.pi, nodes, endpoint=False)
        return np.column_stack([np.cos(angles), np.sin(angles)])
    places = tuple(ends.T.astype(np.int32))
    lengths = csr_array((1.6 - np.sqrt(strengths), places), (nodes, nodes))
    if nodes > MOST_TOGETHER:
        return _separate(_fit_square(_by_component(lengths, communities)))
    points = _separate(_fit_square(_by_stress(lengths, communities)))
    return _clear_edges(points, ends) if nodes <= _LARGEST_CLEARED else points


def _by_stress(lengths: csr_array, communities: np.ndarray) -> np.ndarray:
    """Kamada and Kawai's layout."""
    import networkx as nx

    distances = shortest_path(lengths, directed=False)
    farthest = distances[np.isfinite(distances)].max()
    distances = np.nan_to_num(distances, posinf=0.6 * farthest + 0.8)
    # Where many edges cross between communities, distances alone would mix them.
    one, other = lengths.nonzero()
    apart = _APART * np.mean(communities[one] != communities[other]) * distances.mean()
    distances += apart * (communities[:, None] != communities)
    by_node = dict(enumerate(map(dict, map(enumerate, distances))))
    return np.array(list(nx.kamada_kawai_layout(nx.empty_graph(len(by_node)), by_node).values()))


def _by_pivots(lengths: csr_array) -> np.ndarray:
    """A connected graph's layout by sparse stress (Ortmann, Klimenta and Brandes, 2017)."""
    nodes, random = lengths.shape[0], np.random.default_rng(0)
    pivots = random.permutation(nodes)[:_PIVOTS]
    distances = shortest_path(lengths, directed=False, indices=pivots).T
    centred = distances**2 - (distances**2).mean(0)
    directions = np.linalg.svd(centred - centred.mean(1, keepdims=True), full_matrices=False)[0]
    points = directions[:, :2] @ [1, 1j] * distances.mean() * np.sqrt(nodes) / 2
    points += random.normal(0, 0.05, (nodes, 2)) @ [1, 1j]

    # Each node is pulled to its right distance from each neighbour, and from each pivot.
    edges, (node, pivot) = (lengths + lengths.T).tocoo(), distances.nonzero()
    one, other = np.r_[edges.row, node], np.r_[edges.col, pivots[pivot]]
    wanted = np.r_[edges.data, distances[node, pivot]]
    weights = wanted**-2
    averaging = csr_array((weights / np.bincount(one, weights)[one], (one, np.arange(len(one)))))
    for _ in range(_STEPS):
        span = points[one] - points[other]
        pulled = averaging @ (points[other] + wanted * span / np.abs(span).clip(min=1e-9))
        points = 0.2 * points + 0.8 * pulled  # or two nodes would swing about each other
    return np.column_stack([points.real, points.imag])


def _by_component(lengths: csr_array, communities: np.ndarray) -> np.ndarray:
    """Each component in a box of its own, with an area that follows its nodes."""
    _, component = connected_components(lengths, directed=False)
    members = np.split(np.argsort(component, kind="stable"), np.bincount(component).cumsum()[:-1])
    members.sort(key=len, reverse=True)
    sides = np.sqrt([len(own) for own in members])
    points = np.zeros((len(component), 2))
    for own, side, centre in zip(members, sides, packed(sides + 0.4), strict=True):
        if len(own) > 2:
            part = lengths[own][:, own]
            by_stress = _PIVOTS < len(own) <= _LARGEST_STRESS
            found = _by_stress(part, communities[own]) if by_stress else _by_pivots(part)
            found = _evened(found) if len(own) > _PIVOTS else found
            points[own] = _fit_square(found) * (side - 0.7) / 2
        elif len(own) == 2:
            points[own] = [[-0.35, -0.35], [0.35, 0.35]]
        points[own] += centre
    return points


def _evened(points: np.ndarray) -> np.ndarray:
    """Moved most of the way to an even disc.

    Stress crowds the middle for the sake of a few tails.
    """
    centred = _fit_square(points)
    centred -= np.median(centred, 0)
    radii = np.linalg.norm(centred, axis=1).clip(min=1e-9)
    even = np.sqrt((radii.argsort().argsort() + 0.5) / len(radii))
    return centred * (0.25 / radii.max() + 0.75 * even / radii)[:, None]


def spacing(nodes: int) -> float:
    """The least distance that `place` aims to leave between nodes."""
    return min(0.55, (1.3 if nodes <= 16 else 1.05) / np.sqrt(nodes))


def _fit_square(points: np.ndarray) -> np.ndarray:
    low, high = points.min(0), points.max(0)
    return (points - (low + high) / 2) / np.maximum((high - low) / 2, (high - low).max() / 3)


def _separate(points: np.ndarray) -> np.ndarray:
    least = spacing(len(points))
    points = points + np.random.default_rng(0).normal(0, 1e-4, points.shape)
    for _ in range(300 if len(points) <= _LARGEST_STRESS else 60):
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
