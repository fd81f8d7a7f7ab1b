"""Recognise the rows that a model was fitted on, without keeping them."""

from typing import NamedTuple

import numpy as np

# splitmix64's multiplier, which spreads each bit of a cell over the whole digest.
_MIXER = np.uint64(0xBF58476D1CE4E5B9)
_CHANCE_MARGIN = 3  # standard errors by which matches must exceed chance to count as the same rows


def row_digests(cells: np.ndarray) -> np.ndarray:
    """A 64-bit digest for each row of coded `cells` (variables, rows), in ascending order."""
    digests = np.zeros(cells.shape[1], np.uint64)
    # Single precision forgives the last digits that a text file loses. Adding 0 ends -0.
    rounded = cells.astype(np.float32, order="C") + np.float32(0)
    rounded[np.isnan(rounded)] = np.inf
    for bits in rounded.view(np.uint32):
        digests = (digests + bits + np.uint64(1)) * _MIXER
        digests ^= digests >> np.uint64(29)
    return np.sort(digests)


class Overlap(NamedTuple):
    """How some rows relate to the fitted ones."""

    matches: int  # rows whose content was among the fitted rows
    seen: bool  # whether to treat them as rows that the fit has seen
    certain: bool


def overlap(fitted: np.ndarray, given: np.ndarray) -> Overlap:
    """Compare the digests of `given` rows with those of the `fitted` ones.

    Among a few discrete columns, new rows match fitted ones by chance, about as often as the
    fitted rows match each other (Good and Turing).
    """
    patterns, times = np.unique(fitted, return_counts=True)
    matches = int(np.isin(given, patterns).sum())
    rows = len(given)
    if not matches or np.array_equal(fitted, given):
        return Overlap(matches, seen=matches > 0, certain=True)
    chance = times[times > 1].sum() / len(fitted)
    error = np.sqrt(chance * (1 - chance) * (1 / rows + 1 / len(fitted)))
    beyond_chance = matches / rows > chance + _CHANCE_MARGIN * error
    return Overlap(matches, matches == rows or beyond_chance, matches == rows and beyond_chance)
