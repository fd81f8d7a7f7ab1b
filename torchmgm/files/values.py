"""What a cell holds, where the readers and the typing of columns must agree."""

import math
import numbers
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from ..common.notices import quoted

Level = str | int | float | bool
FEW_VALUES = 10  # up to here, whole numbers may well be codes for categories
MAX_COLUMNS = 200_000
MANY_NAMES = 500  # among so many, a name that repeats is a gene's, and no slip of the hand
_MISSING_CODE = re.compile(r"-[1-9]|[789]|-?(9+[5-9]|8{2,}|7{2,}|6{2,}|9+\.9+)")
_WIDE_FORMS = re.compile("[\u3000\uff00-\uffef]+")


class Label(str):
    """A value label of SPSS or Stata, as a category that remembers the code behind it."""

    code: float

    def __new__(cls, text: str, code: float = math.nan) -> "Label":
        label = super().__new__(cls, text)
        label.code = code
        return label


def narrow_letters(text: str) -> str:
    """`text` with full-width letters and digits, and half-width kana, in their usual forms."""
    return _WIDE_FORMS.sub(lambda found: unicodedata.normalize("NFKC", found[0]), text)


def is_missing_code(value: float) -> bool:
    """Whether a number is of the kind that stands for no answer: 9, 98, 999.9, 888, -1, -99."""
    return _MISSING_CODE.fullmatch(f"{value:.12g}") is not None


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"The table has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Choose some "
            "(--columns), or, if its rows are the variables, use --transpose (transpose=True)."
        )


def has_stray_words(parsed: np.ndarray, present: np.ndarray) -> bool:
    """Whether a column is numeric but for some cells, as opposed to levels like 0, 1, '2+'."""
    good = parsed[~np.isnan(parsed)]
    words = int(present.sum()) - len(good)
    if not 0 < words < len(good):
        return False
    return len(pd.unique(good)) > FEW_VALUES or (words <= max(1, len(good) / 100) <= len(good) / 5)


def as_level(cell: Any) -> Level:
    """A cell as a plain Python value, so that 1, 1.0 and NumPy's 1 are one level."""
    if isinstance(cell, bool | np.bool_):
        return bool(cell)
    if isinstance(cell, numbers.Real):
        return int(cell) if float(cell).is_integer() else float(cell)  # type: ignore[call-overload]
    return str(cell).strip()


def with_distinct_names(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame`, unless two of its columns have one name."""
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique().tolist()
        raise ValueError(f"Duplicate column names: {quoted(repeated)}. Give each its own name.")
    return frame


def with_suffixes(names: list[Any], notices: list[str]) -> list[Any]:
    """`names`, where the repeats of a name end in .1, .2 and so on, as for a gene's probes."""
    taken, seen, distinct = set(names), set(), []
    for name in names:
        own, number = name, 0
        while name != "" and name in seen and own in taken:
            number += 1
            own = f"{name}.{number}"
        seen.add(name)
        taken.add(own)
        distinct.append(own)
    if changed := [own for own, name in zip(distinct, names, strict=True) if own != name]:
        notices.append(f"Some variables share a name, so the repeats are now {quoted(changed)}.")
    return distinct
