"""Each column's most correlated others, without a matrix of all correlations."""

import numpy as np

MOST_COMPARED = 5000  # columns, up to which each with each takes a moment, whatever the targets
_AT_ONCE = 1 << 21  # correlations


def closest_columns(units: np.ndarray, chosen: np.ndarray, count: int) -> np.ndarray:
    """(chosen, count), the closest first.

    `units` (columns, rows) are centred, and of one length.
    """
    units, found = units.astype(np.float32), [np.zeros((0, count), int)]
    step = max(_AT_ONCE // len(units), 1)
    for own in (chosen[start : start + step] for start in range(0, len(chosen), step)):
        sizes = np.abs(units[own] @ units.T)
        sizes[np.arange(len(own)), own] = -1
        best = np.empty((len(own), count), int)
        for place in range(count):  # for so few, this is faster than a partition
            best[:, place] = sizes.argmax(1)
            sizes[np.arange(len(own)), best[:, place]] = -1
        found.append(best)
    return np.vstack(found)
