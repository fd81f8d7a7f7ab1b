"""Which group each row is in, for a comparison, and whether every group can be compared."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..common.notices import count, facts_of, listing, quoted
from ..tables import Table
from ..tables.cells import Column
from ..tables.table import columns_of
from ..tables.traps.advice import column_flag

_FEWEST_ROWS = 5
_MOST_GROUPS = 12


class Grouped(NamedTuple):
    """The rows that have a group."""

    table: Table
    labels: np.ndarray  # (rows,)
    names: list[Hashable]
    notices: list[str]


def check_all_asked(frame: pd.DataFrame, by: pd.Series) -> None:
    """Raise ValueError if a whole group lacks a column that most rows have."""
    levels = Column.of(by).levels
    if not 2 <= len(levels.names) <= _MOST_GROUPS:
        raise ValueError(
            f"by must give 2 to {_MOST_GROUPS} groups, not {len(levels.names):,}: "
            f"{quoted(levels.names, 5)}."
        )
    members = levels.codes == np.arange(len(levels.names))[:, None]
    lacking: dict[Hashable, list[Hashable]] = {}
    for column in columns_of(frame):
        present = np.asarray(pd.notna(column.cells))
        if present.mean() >= 0.5:  # the others are set aside as mostly empty
            for group in np.flatnonzero(~(members & present).any(1)):
                lacking.setdefault(levels.names[group], []).append(column.name)
    if lacking:
        cases = (
            f"the group {name!r} has no value of {quoted(own, 6)}" for name, own in lacking.items()
        )
        columns = list(dict.fromkeys(name for own in lacking.values() for name in own))
        raise ValueError(
            f"The groups must share their columns, but {listing(cases, 3, '; ')}. Compare without "
            f"those, as with {column_flag('--exclude', columns[:6])}, or without that group."
        )


def grouped(table: Table, by: pd.Series) -> Grouped:
    levels = Column.of(by).levels
    labels = levels.codes[table.rows]
    known = np.flatnonzero(labels >= 0)
    sizes = np.bincount(labels[known], minlength=len(levels.names))
    if sizes.min() < _FEWEST_ROWS:
        smallest = int(sizes.argmin())
        lost = np.count_nonzero(levels.codes == smallest) > sizes[smallest]
        raise ValueError(
            f"The group {levels.names[smallest]!r} has {count(sizes.min(), 'usable row')}, and "
            f"needs {_FEWEST_ROWS}. Merge it with another, or make it missing (--na)."
            + "".join(f" {n}" for n in table.notices if lost and facts_of([n], "incomplete"))
        )
    lost = len(table.rows) - len(known)
    notices = [f"Left out {count(lost, 'row')} with no group."] if lost else []
    return Grouped(table.take(known), labels[known], list(levels.names), notices)
