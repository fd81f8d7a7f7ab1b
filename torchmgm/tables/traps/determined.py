"""Columns that others determine.

Such a column has no dependence left to show, and given it, its parts seem to repel each other.
Each relation is suspected on a few rows, and then confirmed on all. Relations that hold only
because there are more columns than rows are never suspected, since each involves few columns.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from ...common.notices import listing, quoted
from ...files.values import FEW_VALUES
from ..cells import Column
from .advice import column_flag
from .sums import linear_relations

_FEWEST_ROWS = 20
_ROWS_TRIED = 100
_SAME_ORDER = 0.9995  # a rank correlation that leaves room only for the ties of rounding
_ROWS_PER_LEVEL = 4  # with fewer, a column can be constant within levels by chance
_FEWEST_CHANCES = 15  # rows that could have broken a recoding, and did not
_MOST_CODES = 60  # values of a numeric column that may stand for levels
_MOST_COMPARED = 2500  # columns whose orders are compared, each with each


class _Relation(NamedTuple):
    redundant: Hashable  # the column to leave out
    text: str


def determined_notices(
    numeric: Sequence[Column], discrete: Sequence[Column], order: Sequence[Hashable]
) -> list[str]:
    """One notice for all relations. Of columns that determine each other, the last goes."""
    if len(numeric) + len(discrete) < 2 or len([*numeric, *discrete][0].cells) < _FEWEST_ROWS:
        return []
    place = {name: position for position, name in enumerate(order)}
    found: dict[Hashable, str] = {}

    def left(columns: Sequence[Column]) -> list[Column]:
        return sorted((c for c in columns if c.name not in found), key=lambda c: place[c.name])

    for target, sources in linear_relations(
        left([*numeric, *(c for c in discrete if c.distinct == 2)])
    ):
        how = "is a copy of" if len(sources) == 1 else "is a total or weighted sum of"
        found[target] = f"{target!r} {how} {quoted(sources, 8)}"
    found |= _in_one_order(left(numeric))
    found |= _recodings(left([*numeric, *discrete]), {column.name for column in numeric})
    if not found:
        return []
    return [
        f"Some columns determine each other, which distorts the edges around them: "
        f"{listing(found.values(), 6, '; ')}. To mend that, add {column_flag('--exclude', found)}."
    ]


def _in_one_order(numeric: Sequence[Column]) -> Iterator[_Relation]:
    """Columns that rise or fall strictly with another, as a logarithm does."""
    columns = [column for column in numeric if column.distinct > FEW_VALUES][:_MOST_COMPARED]
    if len(columns) < 2:
        return
    rows = np.linspace(
        0, len(columns[0].cells) - 1, min(_ROWS_TRIED, len(columns[0].cells))
    ).astype(int)
    cells = np.array([column.numbers[rows] for column in columns])
    ranks, order = np.empty_like(cells), np.nan_to_num(cells, nan=0).argsort(kind="stable")
    np.put_along_axis(ranks, order, np.arange(len(rows)) - (len(rows) - 1) / 2, 1)
    alike = np.abs(ranks @ ranks.T) / (ranks[0] @ ranks[0])
    # Ties and gaps blur these ranks, so the suspicion is looser than the proof.
    suspects = np.tril(alike > (0.6 if np.isnan(cells).any() else 0.95), -1)
    for later in np.flatnonzero(suspects.any(1)):
        copy = columns[later]
        source = columns[alike[later, :later].argmax()]
        both = copy.present & source.present
        if _same_order(copy.numbers[both], source.numbers[both]):
            yield _Relation(copy.name, f"{copy.name!r} is {source.name!r} on another scale")


def _same_order(one: np.ndarray, other: np.ndarray) -> bool:
    """It must also hold without the rows of the commonest value: shared zeros are no relation."""
    if _rank_correlation(one, other) <= _SAME_ORDER:
        return False
    values, times = np.unique(one, return_counts=True)
    varied = (one != values[times.argmax()]) | (times.max() < len(one) / 4)
    return _rank_correlation(one[varied], other[varied]) > _SAME_ORDER


def _rank_correlation(one: np.ndarray, other: np.ndarray) -> float:
    """Its size, or 0 where there is too little to tell."""
    if len(one) < _FEWEST_ROWS or not (np.ptp(one) and np.ptp(other)):
        return 0.0
    first, second = rankdata([one, other], axis=1) - (len(one) + 1) / 2
    return abs(first @ second) / np.sqrt((first @ first) * (second @ second))


def _recodings(columns: Sequence[Column], numeric: set[Hashable]) -> Iterator[_Relation]:
    """Columns that are constant within each level of another: its codes, dummies or groups."""
    coded = [c for c in columns if c.name not in numeric or c.distinct <= _MOST_CODES]
    if len(coded) < 2 or all(column.distinct <= 2 for column in coded):
        return
    codes = np.array([column.factorized[0][: 2 * _ROWS_TRIED] for column in coded])
    gone: set[int] = set()
    # Levels are preferred to their numeric codes, and the finer to the coarser.
    for place in sorted(
        range(len(coded)), key=lambda i: (-coded[i].distinct, coded[i].name in numeric)
    ):
        source = coded[place]
        if place in gone or not 2 < source.distinct <= len(source.cells) / _ROWS_PER_LEVEL:
            continue
        for other in np.flatnonzero(~_varies_within(codes[place], codes)).tolist():
            if other != place and other not in gone and _is_function_of(coded[other], source):
                gone.add(other)
                yield _Relation(coded[other].name, f"{coded[other].name!r} recodes {source.name!r}")


def _varies_within(levels: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For each of `codes` (columns, rows), whether it differs between two rows of one level."""
    order = np.argsort(levels, kind="stable")
    same = (np.diff(levels[order]) == 0) & (levels[order[1:]] >= 0)
    one, other = codes[:, order[:-1][same]], codes[:, order[1:][same]]
    return ((one != other) & (one >= 0) & (other >= 0)).any(1)


def _is_function_of(column: Column, source: Column) -> bool:
    codes, levels = column.levels.codes, source.levels.codes
    both = (codes >= 0) & (levels >= 0)
    codes, levels = codes[both], levels[both]
    if not len(codes) or _varies_within(levels, codes[None])[0]:
        return False
    off_the_commonest = levels[codes != np.bincount(codes).argmax()]
    return len(off_the_commonest) - len(np.unique(off_the_commonest)) >= _FEWEST_CHANCES
