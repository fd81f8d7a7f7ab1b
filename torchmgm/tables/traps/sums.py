"""Find the columns that are linear in a few others: totals, means, other units, full dummies."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ...files.values import FEW_VALUES
from ..cells import Column
from ..closeness import MOST_COMPARED, closest_columns

_ROWS_TRIED = 2000
_MOST_ROWS_CONFIRMED = 50_000
_SPARE_ROWS = 15  # beyond the columns of a regression, so that it cannot be exact by chance
_NEAREST = 12  # columns tried as parts, where there are too few rows to try them all at once
_SUSPECT = 0.02  # of a column's variance, left by the others. Rounding a mean can leave that much.
_SUSPECT_WITH_GAPS = 0.5
_EXACT = 1e-6
_LEAST_PART = 0.01  # a standardised slope; a smaller one only fits rounding
_RIDGE = 1e-9
_MOST_SUSPECTS = 60
_SLIPS = 0.01  # the share of the rows that may break a total
_BLOCK = 512  # columns whose correlations are held at once


def linear_relations(columns: Sequence[Column]) -> Iterator[tuple[Hashable, list[Hashable]]]:
    """Each column that is a linear function of others, with those. Binary ones count as 0 and 1."""
    if len(columns) < 2:
        return
    step = -(-len(columns[0].cells) // _ROWS_TRIED)
    cells = np.array([numbers_or_codes(column)[::step] for column in columns], float)
    complete = ~np.isnan(cells).any(0)
    roomy = complete.sum() >= len(columns) + _SPARE_ROWS
    units = standardised(cells[:, complete] if roomy else cells)
    if roomy:
        units = standardised(units[:, ~_could_be_slips(units)])
    limit = _SUSPECT if complete.all() else _SUSPECT_WITH_GAPS
    suspects = _given_all(units) if roomy else _given_the_nearest(units, limit)
    gone: set[int] = set()
    for _, members in zip(range(_MOST_SUSPECTS), suspects, strict=False):
        if gone.isdisjoint(members) and (relation := _confirm([columns[i] for i in members])):
            gone.add(members[relation[0]])
            yield (
                columns[members[relation[0]]].name,
                [columns[members[i]].name for i in relation[1:]],
            )


def numbers_or_codes(column: Column) -> np.ndarray:
    if column.measured:
        return column.numbers
    return np.where(column.present, column.levels.codes, np.nan)


def standardised(cells: np.ndarray) -> np.ndarray:
    """Centred columns of length 1, with gaps at the mean, and zeros for a constant."""
    gaps, cells = np.nonzero(np.isnan(cells)), np.array(cells, float)
    cells[gaps] = 0
    known = cells.shape[1] - np.bincount(gaps[0], minlength=len(cells))
    cells /= np.abs(cells).max(1, keepdims=True).clip(min=1e-300)  # so that no square overflows
    cells -= (cells.sum(1) / known.clip(min=1))[:, None]
    cells[gaps] = 0
    lengths = np.sqrt(np.einsum("ij,ij->i", cells, cells))
    cells /= np.where(lengths > 1e-12, lengths, np.inf)[:, None]
    return cells


def _could_be_slips(units: np.ndarray) -> np.ndarray:
    """(rows,): the few of the most leverage, which a row has if it alone breaks a relation."""
    precision = np.linalg.inv(units @ units.T + _RIDGE * np.eye(len(units)))
    leverages = ((precision @ units) * units).sum(0)
    count = min(max(int(_SLIPS * len(leverages)), 1), len(leverages) - len(units) - _SPARE_ROWS)
    return leverages > np.sort(leverages)[-max(count, 0) - 1]


def _given_all(units: np.ndarray) -> Iterator[list[int]]:
    """Suspected relations, by the inverse of the correlations. Each takes one column out of it."""
    correlations = units @ units.T
    np.fill_diagonal(correlations, 1 + _RIDGE)
    precision = np.linalg.inv(correlations)
    while (inflation := precision.diagonal()).max() > 1 / _SUSPECT:
        # A total is better explained than its parts. Among equals, the last is taken.
        target = np.flatnonzero(inflation > 0.98 * inflation.max())[-1]
        slopes = precision[target] / inflation[target]
        yield np.flatnonzero(np.abs(slopes) > _LEAST_PART).tolist()
        precision = precision - np.outer(precision[target], slopes)


def _given_the_nearest(units: np.ndarray, limit: float) -> Iterator[list[int]]:
    """Suspected relations, each between a column and some of those most correlated with it."""
    count = min(_NEAREST, len(units) - 1, units.shape[1] - _SPARE_ROWS)
    # Among very many columns, only the first and the last are tried, where totals usually stand.
    starts = range(0, len(units), _BLOCK)
    for start in starts if len(units) <= MOST_COMPARED else [starts[0], *starts[-2:]]:
        own = np.arange(start, min(start + _BLOCK, len(units)))
        nearest = closest_columns(units, own, count)
        parts = units[nearest]
        shared = (parts @ units[own, :, None])[:, :, 0]
        among = parts @ parts.swapaxes(1, 2) + _RIDGE * np.eye(count)
        slopes = np.linalg.solve(among, shared[:, :, None])[:, :, 0]
        for row in np.flatnonzero(1 - (slopes * shared).sum(1) < limit)[::-1]:
            yield sorted({own[row], *nearest[row, np.abs(slopes[row]) > _LEAST_PART]})


def _confirm(members: Sequence[Column]) -> list[int]:
    """The place of the member that the others determine, and theirs, or nothing."""
    cells = np.array([numbers_or_codes(column)[:_MOST_ROWS_CONFIRMED] for column in members], float)
    cells = cells[:, ~np.isnan(cells).any(0)]
    if len(members) < 2 or cells.shape[1] < len(members) + _SPARE_ROWS:
        return []
    if found := _relation(cells):
        return found
    # Two flags or ratings that agree in all but a few rows are only strongly related.
    found = _relation(cells[:, ~_could_be_slips(standardised(cells))])
    return found if found and members[found[0]].distinct > FEW_VALUES else []


def _relation(cells: np.ndarray) -> list[int]:
    """`_confirm` on these rows, with no slips."""
    units = standardised(cells)
    precision = np.linalg.inv(units @ units.T + _RIDGE * np.eye(len(cells)))
    inflation = precision.diagonal() * (units.any(1))
    target = int(np.flatnonzero(inflation >= 0.98 * inflation.max())[-1])
    slopes = -precision[target] / precision[target, target]
    parts = [
        int(place) for place in np.flatnonzero(np.abs(slopes) > _LEAST_PART) if place != target
    ]
    left = units[target] - slopes[parts] @ units[parts]
    unexplained = left @ left
    if not parts or unexplained >= _SUSPECT:
        return []
    involved = cells[[target, *parts]]
    if unexplained >= _EXACT and not _is_rounding(left, units[target], involved):
        return []
    # Rare flags add up to each other by chance, so only rows where something happens are evidence.
    eventful = (involved != np.median(involved, axis=1, keepdims=True)).any(0).sum()
    return [target, *parts] if eventful >= len(parts) + _SPARE_ROWS else []


def _is_rounding(left: np.ndarray, standardised: np.ndarray, involved: np.ndarray) -> bool:
    """Whether what is `left` of a `standardised` total, the first of `involved`, is its rounding.

    Rounding to a step leaves at most half of it, and a little more if one part is rounded too.
    """
    total, *parts = involved
    values = np.unique(total)
    if len(values) <= FEW_VALUES:
        return False
    step = np.diff(values).min()
    if len(parts) == 1:
        step += np.diff(np.unique(parts[0])).min(initial=np.inf) * np.ptp(total) / np.ptp(parts[0])
    largest = np.abs(left).max() * np.ptp(total) / np.ptp(standardised)
    return largest <= 0.75 * step
