"""Rows that count for too much: copies of other rows, and a few that are extreme in everything."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...common.notices import count, listing
from ..cells import Column
from .sums import numbers_or_codes, standardised

_MOST_COLUMNS = 300  # that are looked at. Rows that agree in so many agree in all.
_COLUMNS_SUMMED = 20
_FEWEST_COPIED = 5  # rows. Fewer are a coincidence, or a slip that changes no test.
_LEAST_COPIED_SHARE = 0.05
_BY_CHANCE = 1e-3  # copies of a row that independent columns would give, from which it is no news
_RARE = 2.0  # deviations from the mean, as is a level that under a fifth of the rows have
_FEWEST_RARE_CELLS = 6
_MOST_EXTREME = 5  # rows, or the next share of them if that is more. More are a group of their own.
_MOST_EXTREME_SHARE = 0.02
_MOST_CELLS = 2_000_000  # that are searched for extreme rows. In a longer table a few do no harm.


def _spread_out(columns: Sequence[Column]) -> Sequence[Column]:
    return columns[:: -(-len(columns) // _MOST_COLUMNS) or 1]


def copy_notices(columns: Sequence[Column], rows: np.ndarray) -> list[str]:
    """A notice if many rows are present twice, and not because the columns have few values."""
    columns = _spread_out(columns)
    if len(columns) < 2 or _numbers_tell_apart(columns):
        return []
    codes = np.array([column.factorized[0] + 1 for column in columns])
    random = np.random.default_rng(0)
    # A row's key is the sum of a random number for each of its cells.
    parts = np.array([random.integers(2**53, size=own.max() + 1)[own] for own in codes])
    keys, first, times = np.unique(parts.sum(0), return_index=True, return_counts=True)
    least = max(_FEWEST_COPIED, _LEAST_COPIED_SHARE * len(keys))
    copied = times > 1
    if copied.sum() < least:
        return []
    # A row that repeats by nature has common values, or neighbours that differ in one cell.
    expected = np.full(len(keys), float(len(keys)))
    for own_codes, own_parts in zip(codes[:, first], parts[:, first], strict=True):
        expected *= (np.bincount(own_codes)[own_codes] - 1) / len(keys)
        copied &= ~pd.Index(keys - own_parts).duplicated(keep=False)
    copied &= expected < _BY_CHANCE
    if copied.sum() < least:
        return []
    one, other = rows[np.flatnonzero(parts.sum(0) == keys[copied][first[copied].argmin()])[:2]] + 1
    return [
        f"{len(rows) - len(keys):,} of {len(rows):,} rows duplicate another in every column that "
        f"is used, as row {other} does row {one}. Each copy counts as new evidence, which makes "
        "false edges. Remove them, as with pandas' drop_duplicates(). If they are real, name the "
        "column of their person or sample (--groups, groups=)."
    ]


def _numbers_tell_apart(columns: Sequence[Column]) -> bool:
    """Whether a sum of some numeric columns differs in every row, as it does in most tables."""
    numeric = [column.numbers for column in columns if column.numeric][:_COLUMNS_SUMMED]
    if not numeric:
        return False
    multiples = np.sqrt(np.arange(len(numeric)) + 2)[:, None]
    total = (multiples * np.nan_to_num(numeric)).sum(0)
    return len(np.unique(total)) == len(total)


def extreme_row_notices(columns: Sequence[Column], rows: np.ndarray) -> list[str]:
    """A notice of a few rows with a rare value in most columns, as when someone ticks every box."""
    columns = _spread_out([c for c in columns if c.measured or c.distinct == 2])
    if len(columns) < _FEWEST_RARE_CELLS or len(columns) * len(rows) > _MOST_CELLS:
        return []
    units = standardised(np.array([numbers_or_codes(column) for column in columns], float))
    rare = np.abs(units) * np.sqrt(len(rows)) > _RARE
    by_row = rare.sum(0)
    extreme = by_row >= max(_FEWEST_RARE_CELLS, rare.any(1).sum() / 2)
    few = 0 < extreme.sum() <= max(_MOST_EXTREME, _MOST_EXTREME_SHARE * len(rows))
    # A severe case has others that come near it. These rows have twice as many as any.
    if not few or 2 * by_row[~extreme].max(initial=0) > by_row[extreme].min():
        return []
    numbers = listing(str(row + 1) for row in rows[extreme])
    return [
        f"A rare value stands in most columns of {count(int(extreme.sum()), 'row')} ({numbers}), "
        f"where no other row has over {by_row[~extreme].max(initial=0)}. A few such rows can join "
        "many columns. Check them, and see whether the edges hold without them."
    ]
