"""The outlines of arrows and self-loops, which figures and pages share."""

import numpy as np

_BEND = 0.14  # of an arrow's length, for each lag. It parts two that run against each other.
_POINTS = 24
_LOOP_RADIUS = 0.85  # of a node's, and it grows with the lag


def outline(
    start: np.ndarray, end: np.ndarray, lag: int, radius: float, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """The points of the shaft and the corners of the head, between nodes of this `radius`."""
    one, other = complex(*start), complex(*end)
    share = np.linspace(0, 1, 4 * _POINTS)
    if one == other:  # on the side, where no name stands
        outward, size = (1 if one.real >= 0 else -1), radius * _LOOP_RADIUS * (0.7 + 0.3 * lag)
        path = one + outward * (0.8 * radius + size - size * np.exp(2j * np.pi * share))
    else:
        control = (one + other) / 2 + 1j * (other - one) * _BEND * lag
        path = (1 - share) ** 2 * one + 2 * share * (1 - share) * control + share**2 * other
    clear = (np.abs(path - one) >= radius) & (np.abs(path - other) >= 1.2 * radius)
    path = path[clear] if clear.sum() > 2 else path
    length = 1.6 * width + 0.4 * radius
    behind = np.flatnonzero(np.abs(path - path[-1]) >= length)
    base = behind[-1] if len(behind) else 0
    across = 0.55j * (path[-1] - path[base])
    shaft = path[np.linspace(0, base, _POINTS).round().astype(int)]
    head = np.array([path[-1], path[base] + across, path[base] - across])
    return np.column_stack([shaft.real, shaft.imag]), np.column_stack([head.real, head.imag])
