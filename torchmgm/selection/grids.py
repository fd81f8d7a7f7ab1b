"""Default grids of ρ."""

import numpy as np

from ..model.problems.regressions import NodeRegressions
from ..model.problems.walk import Walk
from .tuning import SEGMENT

_TUNING_RATIO = 0.88
# Covariates and known edges are fitted only to the tolerance, so the first entry is no surer.
_ENTRY_TOLERANCES = 5
_LEAST_ENTRY = 1e-3  # for a table whose columns are exactly uncorrelated


def first_edge(regressions: NodeRegressions) -> float:
    """The ρ at which the graph is still empty, and below which its first edge enters."""
    high = regressions.walk().entry() or _LEAST_ENTRY
    if any(penalty.frees_more for penalty in regressions.penalties):
        high += _ENTRY_TOLERANCES * regressions.settings.tol
    if regressions.settings.rule == "max":
        return high
    # Under "min" an edge needs every one of its regressions, and that has no closed form.
    for low in high * 0.5 ** np.arange(1, 9):
        if _has_edges(regressions, np.array([low]))[0]:
            break
    else:
        return high
    for _ in range(4):
        grid = np.geomspace(high, low, 12)
        found = np.append(_has_edges(regressions, grid[1:-1]), True).argmax()
        high, low = grid[found], grid[found + 1]
    return float(high)


def _has_edges(regressions: NodeRegressions, rhos: np.ndarray) -> np.ndarray:
    return regressions.read(regressions.walk().solve(rhos)).edge_counts() > len(
        regressions.factors.known_keys
    )


def default_grid(regressions: NodeRegressions, span: float = 50, size: int = 20) -> np.ndarray:
    """A geometric grid from the first edge down by a factor of `span`."""
    return first_edge(regressions) * np.geomspace(1, 1 / span, size)


def lattice_grid(
    regressions: NodeRegressions, above: float, span: float, ratio: float
) -> np.ndarray:
    """Powers of `ratio`, from `above` times the first entry down by a factor of `span`.

    Unlike `default_grid`, it does not move with a device's rounding.
    """
    top = above * (regressions.walk().entry() or _LEAST_ENTRY)
    first = np.floor(np.log(top) / np.log(ratio))
    return ratio ** (first + np.arange(round(np.log(span) / -np.log(ratio)) + 1))


def tuning_grid(walk: Walk) -> np.ndarray:
    """From above the first entry to well below the noise level, in steps of 12%.

    It starts at a power of a whole segment's ratio. So a sample meets the same values of ρ, in the
    same segments, alone and in a batch with others that enter earlier.
    """
    top = walk.entry() or _LEAST_ENTRY
    bottom = min(top / 100, 0.2 / np.sqrt(walk.sizes.max()))
    first, last = np.floor(np.log([top, bottom]) / np.log(_TUNING_RATIO))
    return _TUNING_RATIO ** np.arange(first // SEGMENT * SEGMENT, last + 1)
