"""What a cell holds, where the readers and the typing of columns must agree."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from ..common.notices import quoted

Level = str | int | float | bool
FEW_VALUES = 10  # up to here, whole numbers may well be codes for categories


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
