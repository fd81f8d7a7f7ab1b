"""Decide what kind of variable a column is, or that it is none at all."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from ..files.spelling import is_number, split_unit, unit_key
from ..files.values import FEW_VALUES, has_stray_words
from .cells import MAX_LEVELS, Column
from .variables import count_problem, not_counts

Kind = Literal["discrete", "continuous", "ordinal", "count", "set aside", "error"]

_MOST_POINTS = 50  # each has a threshold, and past this many the scores are as good as numbers
_TOO_FINE = f"has over {_MOST_POINTS} levels, too many to be ordinal. Read it as continuous."
_TIMES = {"datetime64", "datetime", "date", "time", "period"}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d\d?:\d\d(:\d\d(\.\d+)?)?\s*([ap]m|z|utc|[+-]\d\d:?\d\d)?"
_DATE = re.compile(
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?"
    rf"|\d\d?\.?[- ]{_MONTH}[- ,]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})"
    rf"([ T,]+{_CLOCK})?|{_CLOCK}",
    re.I,
)
_UNIT = "(sample|case|subject|subj|participant|patient|respondent|person|record|row|obs|user)"
_ID_NAME = re.compile(
    rf"(?i:(.*[\W_])?(id|uid|uuid)|id[\W_].*|{_UNIT}[\W_]*(id|no\.?|nr\.?|num|number)?"
    r"|index|seqn|unnamed: \d+|#|no\.?|nr\.?)|.*[a-z](ID|Id)"
)


@dataclass(frozen=True)
class Reading:
    """How a column is read. `reason` explains a column that is set aside, or an error."""

    kind: Kind
    reason: str = ""

    @property
    def usable(self) -> bool:
        return self.kind not in ("set aside", "error")


def classify(column: Column, declared: Kind | None, rows: np.ndarray) -> Reading:
    """Read `column`, which the user may have `declared`. `rows` are its cells' row positions."""
    if column.cells.dtype.kind == "c":
        return _error(column, "holds complex numbers. Split it into two real columns.")
    try:
        filled = np.count_nonzero(column.present) / max(len(rows), 1)
    except TypeError:
        return _error(column, "holds lists or other containers. Give each cell one value.")
    if not filled:
        return Reading("set aside", "empty")
    if not declared and filled < 0.5:
        return Reading("set aside", f"mostly empty, {1 - filled:.0%} missing")
    if column.distinct == 1:
        return Reading("set aside", "constant")
    if declared == "count" and (bad := not_counts(column)).size:
        return _error(column, count_problem(column, bad[0], rows[bad[0]]))
    if declared == "count":
        return Reading("count")
    if declared == "ordinal":
        return Reading("ordinal") if column.distinct <= _MOST_POINTS else _error(column, _TOO_FINE)
    if column.numeric or declared == "continuous":
        return _numbers(column, declared, rows)
    if declared or column.categorical:
        return _levels(column, screen=not declared)
    return _text(column, rows)


def as_covariate(column: Column, reading: Reading, rows: np.ndarray) -> Reading:
    """The reading of a column that must be adjusted for, and so cannot be set aside."""
    if reading.kind != "set aside" or reading.reason == "constant":  # which needs no adjusting
        return reading
    if reading.reason == "row numbers":
        return Reading("continuous")
    if reading.reason.startswith("mostly empty"):
        return classify(column, "continuous" if column.numeric else "discrete", rows)
    repeats = 2 * column.distinct <= np.count_nonzero(column.present)
    if reading.reason.startswith(("an identifier", "free text")) and repeats:
        if column.distinct <= MAX_LEVELS:
            return Reading("discrete")
        return _error(
            column, f"has over {MAX_LEVELS} levels, too many to adjust for. Try --groups."
        )
    return _error(
        column,
        f"cannot be a covariate as it is ({reading.reason}). Give it numbers or a few levels, "
        "declare its kind (--discrete, --continuous), or leave it out.",
    )


def _error(column: Column, problem: str) -> Reading:
    return Reading("error", f"Column {column.name!r} {problem}")


def _numbers(column: Column, declared: Kind | None, rows: np.ndarray) -> Reading:
    numbers, finite = column.numbers, column.finite
    if not finite and (words := np.flatnonzero(np.isnan(numbers) & column.present)).size:
        more = f" and {len(words) - 1} more" if len(words) > 1 else ""
        cell = f"{column.cell(words[0])} in row {rows[words[0]] + 1}{more}"
        if declared:
            return _error(column, f"cannot be continuous: it holds {cell}, not a number.")
        return _error(
            column,
            f"is numeric except for {cell}. Fix the cell, list it as a missing value "
            "(--na, na_values=), or declare the column discrete (--discrete, discrete=).",
        )
    if not finite and (infinite := np.flatnonzero(np.isinf(numbers))).size:
        where = f"({numbers[infinite[0]]}) in row {rows[infinite[0]] + 1}"
        return _error(column, f"has an infinite value {where}. Fix the cell, or leave it empty.")
    if declared == "discrete" or (column.distinct == 2 and not declared):
        return _levels(column, screen=False)
    if declared:
        return Reading("continuous")
    if len(numbers) >= 10 and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all():
        return Reading("set aside", "row numbers")
    if named_like_id(column) and column.distinct >= min(FEW_VALUES, len(rows)) and column.whole:
        return Reading("set aside", "an identifier")
    return Reading("continuous")


def named_like_id(column: Column) -> bool:
    return _ID_NAME.fullmatch(str(column.name).strip()) is not None


def _text(column: Column, rows: np.ndarray) -> Reading:
    kind, first = column.content, _first_cells(column)
    if kind in _TIMES or sum(bool(_DATE.fullmatch(cell)) for cell in first) > 0.8 * len(first):
        return Reading("set aside", "dates or times")
    if kind.startswith("timedelta"):
        return Reading("set aside", "durations; convert them to numbers")
    if mixed := _mixed_units(column, rows):
        return _error(
            column, f"mixes units: {mixed}. Convert it to one unit, or leave it out (--exclude)."
        )
    stray = has_stray_words(column.numbers, column.present) and not named_like_id(column)
    spelled = column.distinct > FEW_VALUES and not np.isnan(column.numbers[column.present]).any()
    return _numbers(column, None, rows) if stray or spelled else _levels(column, screen=True)


def _mixed_units(column: Column, rows: np.ndarray) -> str:
    """Two cells of different units, if the column holds measurements and not a few levels."""
    codes, values = column.factorized
    if len(values) <= FEW_VALUES or not all(
        is_number(str(cell).strip()) for cell in values[:FEW_VALUES]
    ):
        return ""
    first_of: dict[str, int] = {}
    for code, cell in enumerate(values):
        if is_number(text := str(cell).strip()):
            first_of.setdefault(unit_key(split_unit(text)[1]), code)
    places = [int((codes == code).argmax()) for code in list(first_of.values())[:2]]
    cells = [f"{column.cell(place)} in row {rows[place] + 1}" for place in places]
    return " and ".join(cells) if len(cells) == 2 else ""


def _first_cells(column: Column) -> list[str]:
    first = column.cells[np.flatnonzero(column.present)[:200]]
    if isinstance(first.dtype, pd.StringDtype):  # which is slow to give one cell at a time
        first = first.to_numpy()
    return [str(cell).strip() for cell in first]


def _levels(column: Column, screen: bool) -> Reading:
    distinct, cells = column.distinct, np.count_nonzero(column.present)
    if screen and distinct == cells and named_like_id(column):
        return Reading("set aside", "an identifier")
    if screen and distinct >= FEW_VALUES:
        wordy = np.mean([cell.count(" ") for cell in _first_cells(column)]) >= 3
        unique = distinct == cells or distinct > max(20, cells / (5 if wordy else 2))
        if unique or (distinct > 20 and named_like_id(column)):
            what = "free text" if wordy else "an identifier"
            return Reading("set aside", f"{what}, {distinct:,} different values")
    if distinct > MAX_LEVELS:
        return _error(
            column,
            f"has {len(column.factorized[1]):,} levels, and the limit is {MAX_LEVELS}. "
            "Merge levels, or leave the column out (--exclude).",
        )
    return Reading("discrete")
