"""What an empty cell means: a value that is missing, or a box that was not ticked."""

from collections.abc import Collection, Hashable, Iterable
from itertools import groupby

import numpy as np
import pandas as pd

from ..common.notices import quoted
from .spelling import is_number, parse_number
from .values import as_level

_FIRST_CELLS = 50  # that show most columns to have two values, without a look at the rest
_TICKS = {"1", "x", "y", "yes", "true", "on", "checked", "selected", "✓", "✔", "☑"}


def blank_out(frame: pd.DataFrame, spellings: Collection[str], everywhere: bool) -> None:
    """Empty the cells that one of `spellings` names: "age=99" in that column, "99" `everywhere`."""
    by_name = {str(name): name for name in frame.columns}
    for spelling in spellings:
        name, _, value = spelling.rpartition("=")
        if name in by_name:
            _blank(frame, [by_name[name]], value)
        elif everywhere:
            _blank(frame, frame.columns, spelling)


def _blank(frame: pd.DataFrame, names: Iterable[Hashable], spelling: str) -> None:
    numbers = (
        [as_level(parse_number(spelling, "."))]
        if is_number(spelling) and "," not in spelling
        else []
    )
    for name in names:
        if (found := frame[name].isin([spelling, *numbers])).any():
            frame[name] = frame[name].mask(found)


def read_ticks(frame: pd.DataFrame, notices: list[str]) -> None:
    """Make 1 and 0 of the columns of a tick-all-that-apply question, which hold a mark or nothing.

    A constant with gaps looks the same. So the mark must be the column's name, or else the column
    must stand beside others of its kind whose gaps differ.
    """
    marks = {name: _only_value(column) for name, column in frame.items()}
    ticked: list[Hashable] = []
    for single, run in groupby(marks, lambda name: marks[name] is not None):
        names = list(run) if single else []
        patterns = {frame[name].isna().to_numpy().tobytes() for name in names}
        for name in names:
            mark = str(marks[name]).casefold()
            worded = not is_number(mark)
            named = (
                worded and mark not in _TICKS and str(name).casefold().rstrip("])").endswith(mark)
            )
            if named or (len(patterns) > 1 and (worded or mark in _TICKS or len(patterns) > 2)):
                ticked.append(name)
    for name in ticked:
        frame[name] = frame[name].notna().to_numpy().astype(np.int64)
    if ticked:
        notices.append(f"Read as ticked (1) or not (0), a blank being no tick: {quoted(ticked)}.")


def _only_value(column: pd.Series) -> object:
    """The one value of a column that has gaps, or else None."""
    if column.dtype.kind in "iub":
        return None
    try:
        if len(set(filter(pd.notna, column.array[:_FIRST_CELLS]))) > 1:
            return None
        values = column.dropna()
        return (
            as_level(values.iloc[0]) if values.nunique() == 1 < len(column) > len(values) else None
        )
    except (TypeError, ValueError):  # cells that are lists, which typing refuses by name
        return None
