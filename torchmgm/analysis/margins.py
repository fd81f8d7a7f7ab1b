"""Bring an item that groups answer very differently to margins that they share.

A floor hides part of a relation. So where controls mostly answer 0 and patients do not, the same
latent graph gives weaker edges among the controls. What a floor has hidden cannot be restored, but
the other groups can be made as blind: each item is cut only where every group has a step.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri
from scipy.stats import norm

from ..tables import Discrete, Table

_LEAST_TIE = 0.05  # of a group's rows at one value. Without ties, standardising and ranks will do.
_KOLMOGOROV = 1.63  # the 1% point of the largest gap between two distribution functions
# Over the root of the rows. A smaller gap in how much an item shows is lost in the noise of a test.
_VISIBLE_GAP = 0.5


def with_common_margins(table: Table, labels: np.ndarray) -> tuple[Table, list[int]]:
    """`table` with the nodes recoded that need it, and those nodes.

    Ties are broken by a fixed seed.
    """
    cells, changed, random = table.cells.copy(), [], np.random.default_rng(0)
    for node, variable in enumerate(table.nodes):
        if isinstance(variable, Discrete) and len(variable.levels) > 2:
            continue  # unordered levels have no steps to match
        known = ~np.isnan(cells[node])
        groups = [np.flatnonzero(known & (labels == label)) for label in range(labels.max() + 1)]
        steps = [_steps(cells[node, rows], table.weights[rows]) for rows in groups]
        if not _need_matching([cells[node, rows] for rows in groups], steps):
            continue
        cuts = _shared_cuts(steps)
        bounds = np.r_[0, cuts, 1]
        scores = ndtri((bounds[:-1] + bounds[1:]) / 2) if len(cuts) > 1 else np.arange(2.0)
        for rows in groups:
            order = rows[np.lexsort((random.random(len(rows)), cells[node, rows]))]
            shares = table.weights[order] / table.weights[order].sum()
            cells[node, order] = scores[cuts.searchsorted(shares.cumsum() - shares / 2)]
        changed.append(node)
    return replace(table, cells=cells), changed


def _steps(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The share of the rows at or below each value but the last."""
    masses = np.bincount(np.unique(values, return_inverse=True)[1], weights)
    return (masses.cumsum()[:-1] / masses.sum()).clip(1e-9, 1 - 1e-9)


def _reliability(steps: np.ndarray) -> float:
    """The correlation of a normal variable with its means between these steps."""
    densities, masses = norm.pdf(ndtri(np.r_[0, steps, 1])), np.diff(np.r_[0, steps, 1])
    return float(np.sqrt((np.diff(densities) ** 2 / masses.clip(min=1e-12)).sum()))


def _need_matching(values: list[np.ndarray], steps: list[np.ndarray]) -> bool:
    """Whether the groups' margins clearly differ, and in a way that changes what the item shows."""
    if not all(map(len, steps)):
        return False  # where it is constant, it has no edges to compare
    if max(np.diff(np.r_[0, own, 1]).max() for own in steps) < _LEAST_TIE:
        return False
    fewest, next_fewest = sorted(map(len, values))[:2]
    points = np.unique(np.concatenate(values))
    below = np.array([np.sort(own).searchsorted(points, "right") / len(own) for own in values])
    if np.ptp(below, axis=0).max() < _KOLMOGOROV * np.sqrt(1 / fewest + 1 / next_fewest):
        return False
    reliabilities = [_reliability(own) for own in steps]
    # A floor in one group and a ceiling in another hide as much, but not the same.
    tails = [own[0] - (1 - own[-1]) for own in steps]
    gap = max(1 - min(reliabilities) / max(reliabilities), np.ptp(tails) ** 2 / 10)
    return bool(gap > _VISIBLE_GAP / np.sqrt(fewest))


def _shared_cuts(steps: list[np.ndarray]) -> np.ndarray:
    """The shares of the rows below the cuts that all groups have, or nearly have."""
    coarsest = min(steps, key=len)

    def nearest(among: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        scores = ndtri(among)
        return among[((scores[1:] + scores[:-1]) / 2).searchsorted(ndtri(wanted))]

    matched = np.array([nearest(own, coarsest) for own in steps])  # (groups, steps)
    mutual = np.all([nearest(coarsest, own) == coarsest for own in matched], axis=0)
    mutual[np.ptp(ndtri(matched), axis=0).argmin()] = True
    low, high = matched[:, mutual].min(0), matched[:, mutual].max(0)
    # To meet in between, each group moves some rows across its step at random, which blurs it.
    # This is the cut at which both extremes keep the same covariance with the latent variable.
    by_low, by_high = norm.pdf(ndtri(low)) / (1 - low), norm.pdf(ndtri(high)) / high
    return np.unique((by_low / (by_low + by_high)).clip(low, high))
