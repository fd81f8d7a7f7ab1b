"""Rows that depend on those before them.

If two columns have the autocorrelations a and b, a test between them is too bold by a factor of
about (1 + ab) / (1 − ab) (Bartlett, 1935). A table that is sorted by a column has autocorrelations
too, but they vanish given that column.
"""

import numpy as np

from ...common.notices import quoted
from ..table import Table
from ..variables import Discrete

_LEAST_PRODUCT = 0.1  # a test at 5% then errs 8% of the time
_CHANCE = 4.0  # standard errors, which one of thousands of columns may reach
_MOST_ROWS = 5000  # the first, which show it well enough
_RUNS_PER_VALUE = 4  # as in a column that is sorted within a few groups of another
_SORTED_SHARE = 0.9  # of a column's changes go one way, even if it is sorted within groups


def serial_notices(table: Table) -> list[str]:
    """None for a table with groups, whose tests allow for it."""
    cells = table.cells[:, :_MOST_ROWS]
    if np.isnan(cells).any():
        cells = np.where(np.isnan(cells), np.nanmean(table.cells, axis=1, keepdims=True), cells)
    nodes, rows = np.arange(len(cells)) < len(table.nodes), cells.shape[1]
    if table.groups is not None or not _matters(_autocorrelations(cells)[nodes], rows):
        return []
    discrete = [isinstance(variable, Discrete) for variable in table.variables]
    keys = np.array([*map(_is_sorted, cells, discrete)])
    found = np.where(nodes & ~keys, _autocorrelations(_given(cells, cells[keys])), 0)
    if not _matters(found, rows):
        return []
    worst = np.argsort(-found, kind="stable")[:3]
    names = quoted(table.variables[node].name for node in worst if found[node] > _LEAST_PRODUCT)
    return [
        f"Rows depend on those before them, as in {names} (autocorrelation up to "
        f"{found.max():.2f}), so some edges may be false. For rows in time, use torchmgm temporal "
        "(TemporalGraphicalModel). For rows in clusters, name those (--groups, groups=)."
    ]


def _autocorrelations(cells: np.ndarray) -> np.ndarray:
    centred = cells - cells.mean(1, keepdims=True)
    lagged = np.einsum("vr,vr->v", centred[:, 1:], centred[:, :-1])
    return lagged / np.einsum("vr,vr->v", centred, centred).clip(min=1e-9)


def _matters(autocorrelations: np.ndarray, rows: int) -> bool:
    second, first = np.sort(autocorrelations)[-2:]
    return bool(second > _CHANCE / np.sqrt(rows) and first * second >= _LEAST_PRODUCT)


def _is_sorted(cells: np.ndarray, discrete: bool) -> bool:
    """Whether each value has one run or a few, or a number nearly always moves one way."""
    changes = np.diff(cells)
    changes = changes[changes != 0]
    values = len(np.unique(cells))
    one_run_each = len(changes) < values <= len(cells) / 2
    few_long_runs = len(changes) < min(_RUNS_PER_VALUE * values, np.sqrt(len(cells)))
    if one_run_each or few_long_runs:
        return True
    one_way = max(np.sum(changes > 0), np.sum(changes < 0)) >= _SORTED_SHARE * len(changes)
    return bool(one_way) and not discrete


def _given(cells: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """`cells` less their lines on the sorted `keys`, in each of many short stretches of rows."""
    rows = cells.shape[1]
    begins = np.arange(rows) == 0
    for key in keys:
        changes = np.flatnonzero(np.diff(key)) + 1
        # A number that changes at nearly every row is cut into the square root of the rows.
        begins[changes[:: len(changes) // int(np.sqrt(rows)) + 1]] = True
    starts, stretch = np.flatnonzero(begins), begins.cumsum() - 1

    def means(values: np.ndarray) -> np.ndarray:
        return (np.add.reduceat(values, starts, axis=-1) / np.bincount(stretch))[..., stretch]

    centred = cells - means(cells)
    for key in keys - means(keys):
        centred -= key * means(centred * key) / means(key * key).clip(min=1e-12)
    return centred
