"""Turn what callers pass into a DataFrame, and find the columns and row values that they name."""

import difflib
import sys
from collections.abc import Hashable, Iterable
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..common.notices import quoted, warn
from ..files.typed.single_cell import from_anndata
from ..files.values import with_distinct_names


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame from a pandas or Polars frame, an AnnData, an array, a tensor or lists."""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise ValueError(f"Expected a table, not the path {str(data)!r}. Use read_table(path).")
    polars = sys.modules.get("polars")
    if polars and isinstance(data, polars.DataFrame):
        data = pd.DataFrame({column.name: _from_polars(column, polars) for column in data})
    elif (anndata := sys.modules.get("anndata")) and isinstance(data, anndata.AnnData):
        notices: list[str] = []
        data = from_anndata(data, notices)
        for notice in notices:
            warn(notice)
    elif sparse.issparse(data):
        data = pd.DataFrame(data.toarray())
    elif not isinstance(data, pd.DataFrame):
        data = _from_array(as_array(data))
    return with_distinct_names(data)


def as_array(data: Any) -> Any:
    """A tensor as a NumPy array, and anything else as it is."""
    torch = sys.modules.get("torch")
    if torch and isinstance(data, torch.Tensor):
        data = data.detach().cpu()
        return (data.float() if data.dtype == torch.bfloat16 else data).numpy()
    return data


def _from_array(data: Any) -> pd.DataFrame:
    named = isinstance(data, dict) or getattr(getattr(data, "dtype", None), "names", None)
    if not named and hasattr(data, "__array__"):
        data = np.asanyarray(data)
    if not named and np.ndim(data) != 2:
        raise ValueError(f"Expected a table of rows and columns, but got shape {np.shape(data)}.")
    return pd.DataFrame(data).infer_objects()


def _from_polars(column: Any, polars: Any) -> Any:
    """One column, without the pyarrow that `to_pandas` needs."""
    if isinstance(column.dtype, polars.Enum):
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    return column.to_numpy()


def find_columns(frame: pd.DataFrame, wanted: Any, option: str) -> list[Hashable]:
    """The names of the columns that `wanted` lists, where patterns and ranges may stand too."""
    return find_names(frame.columns.tolist(), wanted, option, patterns=True)


def find_column(frame: pd.DataFrame, wanted: Hashable, option: str) -> Hashable:
    """The name of the one column that `wanted` gives by name or position."""
    return find_names(frame.columns.tolist(), [wanted], option)[0]


def find_names(
    names: list[Hashable], wanted: Any, option: str, patterns: bool = False
) -> list[Hashable]:
    """The members of `names` that `wanted` gives by name or, failing that, by position.

    With `patterns`, what is no name may be a pattern like 'A*', or a range like 'N1:N5'.
    """
    if wanted is None:
        return []
    wanted = as_array(wanted)
    items = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else [*wanted]
    if len(items) == len(names) and all(isinstance(item, bool | np.bool_) for item in items):
        return [name for name, chosen in zip(names, items, strict=True) if chosen]
    known = {name: name for name in names}
    found = []
    for item in items:
        if isinstance(item, Hashable) and item in known:
            found.append(known[item])
        elif isinstance(item, int | np.integer) and -len(names) <= item < len(names):
            found.append(names[item])
        elif patterns and isinstance(item, str) and (matches := _matching(names, item)):
            found += matches
        else:
            close = difflib.get_close_matches(str(item), map(str, names), n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {quoted(names)}."
            raise ValueError(f"{option} names {item!r}, which is not a column. {hint}")
    return found


def _matching(names: list[Hashable], pattern: str) -> list[Hashable]:
    texts = [str(name) for name in names]
    for colon in (place for place, letter in enumerate(pattern) if letter == ":"):
        ends = pattern[:colon].strip(), pattern[colon + 1 :].strip()
        if ends[0] in texts and ends[1] in texts:
            first, last = sorted(map(texts.index, ends))
            return names[first : last + 1]
    # Brackets are common in names, as in "Q1[a]", so only * and ? are special.
    literal = pattern.replace("[", "[[]")
    return [name for name, text in zip(names, texts, strict=True) if fnmatchcase(text, literal)]


def split_off(frame: pd.DataFrame, **roles: Any) -> tuple[pd.DataFrame, list[Any]]:
    """`frame` without the columns that `roles` name, and each role's values for the rows.

    A role that is None, or that holds its values already, is passed on as it is.
    """
    values, named = [], []
    for option, role in roles.items():
        if isinstance(role, str | int | np.integer) or (isinstance(role, tuple) and role in frame):
            named.append(find_column(frame, role, option))
            role = frame[named[-1]]
        values.append(role)
    return frame.drop(columns=named) if named else frame, values


def row_values(values: Any, rows: int, option: str) -> np.ndarray:
    """`values` as an array of one entry a row."""
    array = np.asarray(as_array(values))
    if array.shape != (rows,):
        raise ValueError(f"{option} needs one value for each of {rows} rows, not {array.shape}.")
    return array


def row_weights(weights: Any, rows: int) -> np.ndarray:
    """Checked weights, which are all 1 where none are given."""
    if weights is None:
        return np.ones(rows)
    given = row_values(weights, rows, "sample_weight")
    numbers = pd.to_numeric(pd.Series(given), errors="coerce").to_numpy(float, na_value=np.nan)
    bad = np.flatnonzero(~np.isfinite(numbers) | (numbers < 0))
    if len(bad):
        raise ValueError(
            f"sample_weight (--weights) is {given.tolist()[bad[0]]!r} in row {bad[0] + 1}. "
            "Weights must be finite numbers, and not negative."
        )
    if rows and not numbers.any():
        raise ValueError("sample_weight (--weights) is zero in every row.")
    return numbers
