"""Show how each column of a table will be read."""

from typing import Any

import numpy as np
import pandas as pd

from ..common.notices import count, listing, warn
from .cells import Column
from .frames import as_frame
from .kinds import Reading, classify
from .table import Coding, columns_of, declared_kinds, looks_like_codes
from .traps import shape_notices, trap_notices


def inspect_table(
    X: Any, discrete: Any = None, continuous: Any = None, *, groups: Any = None
) -> pd.DataFrame:
    """One row a column: column, kind, missing and detail.

    The kind is "discrete", "continuous", "set aside" or "error", and the detail gives the levels,
    the range or the reason. Traps in the table are warned of, as they are by a fit with `groups`.

    Examples
    --------
    >>> from torchmgm import inspect_table
    >>> inspect_table({"arm": ["a", "b", "a"], "site": [1, 1, 1]})
      column       kind  missing          detail
    0    arm   discrete        0  2 levels: a, b
    1   site  set aside        0        constant
    """
    frame = as_frame(X)
    declared, rows = declared_kinds(frame, Coding(discrete, continuous)), np.arange(len(frame))
    columns = columns_of(frame)
    readings = {c.name: classify(c, declared.get(c.name), rows) for c in columns}
    for notice in [
        *shape_notices(columns),
        *trap_notices(columns, readings, rows, groups is not None),
    ]:
        warn(notice)
    records = [
        (column.name, reading.kind, int(pd.isna(column.cells).sum()), _detail(column, reading))
        for column, reading in zip(columns, readings.values(), strict=True)
    ]
    return pd.DataFrame(records, columns=["column", "kind", "missing", "detail"])


def _detail(column: Column, reading: Reading) -> str:
    if reading.kind == "discrete":
        return f"{count(column.distinct, 'level')}: {listing(map(str, column.levels.names), 6)}"
    if reading.kind != "continuous":
        return reading.reason
    span = f"{np.nanmin(column.numbers):.6g} to {np.nanmax(column.numbers):.6g}"
    if looks_like_codes(column):
        return f"{span}; only {column.distinct} whole values: if categories, use --discrete"
    return span
