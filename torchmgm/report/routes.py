"""Lead each edge around the nodes that it does not join. Through one, it would look like two."""

import numpy as np

MOST_ROUTED = 1000  # nodes; beyond it they are dots, hardly wider than an edge
_BENDS = np.array([0, 0.5, -0.5, 1, -1, 1.6, -1.6, 2.4, -2.4, 3.4, -3.4])  # in clearances
_POINTS_PER_CLEARANCE = 4
_CORNERS_OF_AN_ARC = 17


def route(points: np.ndarray, ends: np.ndarray, clearance: float) -> list[np.ndarray]:
    """For each edge, the corners (any, 2) of a line that keeps `clearance` from the other nodes."""
    if len(points) > MOST_ROUTED:
        return list(points[ends])
    places = points @ [1, 1j]
    paths = (_around(places[a], places[b], np.delete(places, [a, b]), clearance) for a, b in ends)
    return [np.column_stack([path.real, path.imag]) for path in paths]


def _around(start: complex, end: complex, others: np.ndarray, clearance: float) -> np.ndarray:
    """The gentle arc that meets the fewest `others`, with a detour at each that it still meets."""
    length = abs(end - start)
    if length < clearance:
        return np.array([start, end])
    direction = (end - start) / length
    others = (others - start) / direction  # along the edge, and to its left
    others = others[(others.real > 0) & (others.real < length)]
    if not (np.abs(others.imag) < clearance).any():
        return np.array([start, end])

    def arch(along: np.ndarray) -> np.ndarray:
        return 4 * clearance * along / length * (1 - along / length)

    gaps = np.abs(others.imag - _BENDS[:, None] * arch(others.real))
    bend = _BENDS[np.square((clearance - gaps).clip(min=0)).sum(1).argmin()]
    along = np.linspace(0, length, int(_POINTS_PER_CLEARANCE * length / clearance) + 8)
    arc = bend * arch(along)
    aside = arc.copy()
    for node in others[np.abs(others.imag - bend * arch(others.real)) < 1.5 * clearance]:
        side = 1 if bend * arch(node.real) >= node.imag else -1
        inside = np.abs(along + 1j * aside - node) < clearance
        reach = np.sqrt(clearance**2 - (along[inside] - node.real) ** 2)
        aside[inside] = node.imag + side * reach
    aside[[0, -1]] = 0
    # Away from the detours, few corners make a smooth arc.
    corners = np.convolve(aside != arc, [1, 1, 1], "same") > 0
    corners[np.linspace(0, len(along) - 1, _CORNERS_OF_AN_ARC).round().astype(int)] = True
    return start + direction * (along + 1j * aside)[corners]
