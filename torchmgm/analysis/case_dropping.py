"""How well centralities survive the loss of rows: bootnet's correlation-stability coefficient."""

import numpy as np

from ..resampling.draws import Units
from .centrality import centralities
from .refits import Graphs

SHARES = np.linspace(0.05, 0.75, 10)  # of the rows, that are dropped
LEAST_CORRELATION = 0.7
_CERTAINTY = 0.95
_CONSTANT = 1e-12  # a spread that is only rounding


def draw(
    units: Units, number: int, random: np.random.Generator
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each draw's dropped share and its rows. Draws of one size are together, and fill a batch."""
    shares = np.sort(np.resize(SHARES, number))
    kept = np.round((1 - shares) * len(units)).astype(int)
    return shares, [units.rows(random.permutation(len(units))[:size]) for size in kept]


def correlations(graphs: Graphs, communities: np.ndarray) -> np.ndarray:
    """(draws, indices): the later `graphs` against the first. A constant index correlates 0."""
    indices = (_unit_columns(centralities(*graph, communities)) for graph in graphs)
    whole = next(indices)
    return np.clip([(own * whole).sum(0) for own in indices], -1, 1)


def _unit_columns(indices: np.ndarray) -> np.ndarray:
    """Centred, and of length 1. A node outside the largest component has the closeness 0."""
    centred = np.nan_to_num(indices) - np.nan_to_num(indices).mean(0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > _CONSTANT, lengths, np.inf)


def coefficients(shares: np.ndarray, found: np.ndarray) -> np.ndarray:
    """(indices,): the largest share at which over 95% of the draws correlate above 0.7, or 0."""
    held = [(found[shares == share] > LEAST_CORRELATION).mean(0) > _CERTAINTY for share in SHARES]
    return (SHARES[:, None] * held).max(0)
