"""How well centralities survive the loss of rows: bootnet's correlation-stability coefficient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from ..resampling.draws import Units
from .centrality import centralities
from .communities import louvain
from .refits import Graphs

SHARES = np.linspace(0.05, 0.75, 10)  # of the rows, that are dropped
LEAST_CORRELATION = 0.7
_CERTAINTY = 0.95
# A half varies about the table as the table does about the truth.
_MOST_DROPPED_FOR_COMMUNITIES = 0.52
_CONSTANT = 1e-12  # a spread that is only rounding


def draw(
    units: Units, number: int, random: np.random.Generator
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each draw's dropped share and its rows. Draws of one size are together, and fill a batch."""
    shares = np.sort(np.resize(SHARES, number))
    kept = np.round((1 - shares) * len(units)).astype(int)
    return shares, [units.rows(random.permutation(len(units))[:size]) for size in kept]


class Draws(NamedTuple):
    """How the later of some graphs resemble the first."""

    correlations: np.ndarray  # (draws, indices). A constant index correlates 0.
    staying: np.ndarray  # (nodes,): the share of the larger draws that leave each in its community


def compare_draws(
    graphs: Graphs, shares: np.ndarray, communities: np.ndarray, progress: Callable[[int], object]
) -> Draws:
    each, random = iter(graphs), np.random.default_rng(0)
    sizes, signs = next(each)
    whole = _unit_columns(centralities(sizes, signs, communities))
    # If no connected part of the graph is split, a draw's parts are its communities too.
    split = (sizes * (communities[:, None] != communities)).any()
    correlations, stays = [], []
    for share, (sizes, signs) in zip(shares, each, strict=True):
        correlations.append((_unit_columns(centralities(sizes, signs, communities)) * whole).sum(0))
        if share <= _MOST_DROPPED_FOR_COMMUNITIES:
            own = louvain(sizes, random) if split else connected_components(sizes)[1]
            stays.append(_matched(own, communities) == communities)
        progress(1)
    return Draws(np.clip(correlations, -1, 1), np.mean(stays, axis=0))


def _matched(labels: np.ndarray, communities: np.ndarray) -> np.ndarray:
    """`labels` renamed one to one for the most overlap with `communities`, and -1 if left over."""
    overlap = np.zeros((labels.max() + 1, communities.max() + 1))
    np.add.at(overlap, (labels, communities), 1)
    names = np.full(len(overlap), -1)
    own, theirs = linear_sum_assignment(overlap, maximize=True)
    names[own] = theirs
    return names[labels]


def _unit_columns(indices: np.ndarray) -> np.ndarray:
    """Centred, and of length 1. A node outside the largest component has the closeness 0."""
    centred = np.nan_to_num(indices) - np.nan_to_num(indices).mean(0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > _CONSTANT, lengths, np.inf)


def coefficients(shares: np.ndarray, found: np.ndarray) -> np.ndarray:
    """(indices,): the largest share at which over 95% of the draws correlate above 0.7, or 0."""
    held = [(found[shares == share] > LEAST_CORRELATION).mean(0) > _CERTAINTY for share in SHARES]
    return (SHARES[:, None] * held).max(0)
