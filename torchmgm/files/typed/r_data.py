"""R's rds and RData files, through rdata. It is pure Python, and runs nothing in the file."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...common.extras import require
from ..blanks import blank_out
from .choosing import choose_table
from .labels import apply_labels

_INTEGER64_NA = np.iinfo(np.int64).min


class _Labelled(NamedTuple):
    """A column of haven's, whose declared missing values are missing already."""

    values: pd.Series
    labels: dict[Any, str]


def read_r(
    data: bytes,
    wanted: str | int | None,
    encoding: str | None,
    row_names: bool,
    missing: frozenset[str],
    notices: list[str],
) -> pd.DataFrame:
    """A data frame or a matrix: the file's one object, or one in its workspace or list.

    With `row_names`, they become the first column, unless that holds text already.
    """
    rdata = require("rdata", "formats", "Reading R files")
    defaults = rdata.conversion.DEFAULT_CLASS_MAP
    classes = {
        **defaults,
        "Date": lambda days, _: pd.to_datetime(np.ma.filled(days * 1.0, np.nan), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(np.ma.filled(seconds * 1.0, np.nan), unit="s"),
        "integer64": _integer64,
        **dict.fromkeys(["haven_labelled", "labelled"], _labelled),
        "data.frame": lambda columns, attributes: _frame(
            columns, attributes, defaults["data.frame"]
        ),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes, such as a tibble's, that add nothing
        content = rdata.conversion.convert(
            rdata.parser.parse_data(data), classes, default_encoding=encoding or "utf-8"
        )
    tables = dict(_tables(content, "", {}))
    chosen = tables[choose_table(list(tables), wanted)]
    labels, chosen.attrs = chosen.attrs.get("labels", {}), {}
    frame = chosen.rename(columns=str)
    frame = frame.reset_index(drop=not row_names or frame.dtypes.iloc[0].kind == "O")
    if labels:
        blank_out(frame, missing, everywhere=True)
        apply_labels(frame, labels, missing, notices)
    return frame


def _integer64(doubles: Any, _: Mapping[str, Any]) -> Any:
    """bit64 keeps each integer in the bits of a double."""
    integers = np.ascontiguousarray(np.ma.getdata(doubles), np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == _INTEGER64_NA)


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    if not hasattr(attributes.get("labels"), "to_pandas") and "na_values" not in attributes:
        return values  # Hmisc gives this class to a column that has only a title
    column = pd.Series(values)
    absent = column.isin(np.ravel(attributes.get("na_values", [])).tolist())
    if "na_range" in attributes:
        absent |= column.between(*np.asarray(attributes["na_range"]))
    named = attributes["labels"].to_pandas() if "labels" in attributes else {}
    return _Labelled(column.mask(absent), {code: str(text) for text, code in named.items()})


def _frame(columns: Mapping[str, Any], attributes: Mapping[str, Any], make: Any) -> pd.DataFrame:
    """A data frame, whose labels are in its `attrs`, with its matrices split into columns."""
    plain, labels = {}, {}
    for name, column in columns.items():
        if isinstance(column, _Labelled):
            plain[name], labels[str(name)] = column.values.to_numpy(), column.labels
        elif getattr(column, "ndim", 1) == 2:  # as from scale() or poly()
            parts = _matrix(column)
            single = parts.shape[1] == 1
            plain |= {
                name if single else f"{name}.{part}": parts[part].to_numpy() for part in parts
            }
        else:
            plain[name] = column
    frame = make(plain, attributes)
    frame.attrs["labels"] = labels
    return frame


def _matrix(content: Any) -> pd.DataFrame:
    # A matrix with names comes as an xarray, whose axes without names count from 0.
    matrix = content.to_pandas() if hasattr(content, "to_pandas") else pd.DataFrame(content)
    return matrix.rename(columns=lambda c: c if isinstance(c, str) else f"V{c + 1}")


def _names_beside(siblings: Mapping[Any, Any], count: int) -> list[str] | None:
    """The one vector of `count` different texts among `siblings`, or the one called names."""
    vectors = {
        str(key): own.tolist()
        for key, own in siblings.items()
        if isinstance(own, np.ndarray) and own.dtype.kind == "U" and own.shape == (count,)
        if len(set(own.tolist())) == count
    }
    if len(vectors) > 1:
        vectors = {key: own for key, own in vectors.items() if "name" in key.lower()}
    return next(iter(vectors.values())) if len(vectors) == 1 else None


def _tables(content: Any, name: str, siblings: Mapping[Any, Any]) -> list[tuple[str, pd.DataFrame]]:
    """The tables within `content`, named as R would reach them."""
    if isinstance(content, pd.DataFrame):
        return [(name or "table", content)]
    if getattr(content, "ndim", 0) == 2:
        matrix = _matrix(content)
        unnamed = list(matrix) == [f"V{place + 1}" for place in range(matrix.shape[1])]
        if unnamed and (names := _names_beside(siblings, matrix.shape[1])):
            matrix.columns = names
        return [(name or "table", matrix)]
    if isinstance(content, list):
        content = dict(enumerate(content, 1))
    parts = content.items() if isinstance(content, dict) else ()
    return [t for key, part in parts for t in _tables(part, f"{name}${key}".lstrip("$"), content)]
