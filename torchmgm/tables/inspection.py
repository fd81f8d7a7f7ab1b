"""Show how each column of a table will be read."""

from typing import Any

import numpy as np
import pandas as pd

from ..common.caller_state import with_own_errstate
from ..common.notices import count, listing, warn
from .cells import Column
from .declarations import Coding, Declarations
from .doubts import looks_like_codes, without_off_scale_answers
from .frames import as_frame
from .kinds import Reading
from .ratings import ordered_levels
from .skips import filtered
from .table import columns_of
from .traps import shape_notices, trap_notices


@with_own_errstate
def inspect_table(
    X: Any,
    discrete: Any = None,
    continuous: Any = None,
    *,
    ordinal: Any = None,
    counts: Any = None,
    covariates: Any = None,
    groups: Any = None,
) -> pd.DataFrame:
    """One row a column: column, kind, missing and detail.

    The kind is "discrete", "continuous", "ordinal", "count", "set aside" or "error", and the detail
    gives the levels, the range or the reason. The arguments are those of a fit, and it warns of the
    same traps.

    Examples
    --------
    >>> from torchmgm import inspect_table
    >>> inspect_table({"arm": ["a", "b", "a"], "site": [1, 1, 1]})
      column       kind  missing          detail
    0    arm   discrete        0  2 levels: a, b
    1   site  set aside        0        constant
    """
    frame = as_frame(X)
    coding = Coding(discrete, continuous, ordinal=ordinal, counts=counts, covariates=covariates)
    declared = Declarations.of(frame, coding)
    columns = columns_of(frame)
    rows = np.arange(len(frame))
    columns, off_scale = without_off_scale_answers(columns, declared)
    readings = declared.read(columns, rows)
    usable = [column for column in columns if readings[column.name].usable]
    behind = filtered(usable) if usable else {}
    readings |= {name: Reading("set aside", reason) for name, reason in behind.items()}
    clustered = groups is not None
    for notice in [
        *shape_notices(columns),
        *off_scale,
        *trap_notices(columns, readings, rows, None if clustered else "groups"),
    ]:
        warn(notice)
    records = []
    for column, reading in zip(columns, readings.values(), strict=True):
        kind = reading.kind
        try:
            detail = _detail(column, reading, declared.orders.get(column.name))
        except ValueError as error:
            kind, detail = "error", str(error)
        role = "covariate; " if column.name in declared.covariates else ""
        records.append((column.name, kind, int(pd.isna(column.cells).sum()), role + detail))
    return pd.DataFrame(records, columns=["column", "kind", "missing", "detail"])


def _detail(column: Column, reading: Reading, order: Any) -> str:
    if not reading.usable:
        return reading.reason
    if reading.kind == "discrete":
        return f"{count(column.distinct, 'level')}: {listing(map(str, column.levels.names), 6)}"
    if reading.kind == "ordinal":
        return " < ".join(map(str, ordered_levels(column, order)))
    span = f"{np.nanmin(column.numbers):.6g} to {np.nanmax(column.numbers):.6g}"
    if reading.kind == "continuous" and looks_like_codes(column):
        return f"{span}; only {column.distinct} whole values: see --discrete and --ordinal"
    return span
