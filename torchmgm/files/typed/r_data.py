"""R's rds and RData files, through rdata. It is pure Python, and runs nothing in the file."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ...common.extras import require
from .choosing import choose_table


def read_r(
    data: bytes, wanted: str | int | None, encoding: str | None, row_names: bool
) -> pd.DataFrame:
    """A data frame or a matrix: the file's one object, or one in its workspace or list.

    With `row_names`, they become the first column, unless that holds text already.
    """
    rdata = require("rdata", "formats", "Reading R files")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(np.ma.filled(days * 1.0, np.nan), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(np.ma.filled(seconds * 1.0, np.nan), unit="s"),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes, such as a tibble's, that add nothing
        content = rdata.conversion.convert(
            rdata.parser.parse_data(data), classes, default_encoding=encoding or "utf-8"
        )
    tables = dict(_tables(content, ""))
    frame = tables[choose_table(list(tables), wanted)].rename(columns=str)
    return frame.reset_index(drop=not row_names or frame.dtypes.iloc[0].kind == "O")


def _tables(content: Any, name: str) -> list[tuple[str, pd.DataFrame]]:
    """The tables within `content`, named as R would reach them."""
    if isinstance(content, pd.DataFrame):
        return [(name or "table", content)]
    if getattr(content, "ndim", 0) == 2:
        # A matrix with names comes as an xarray, whose axes without names count from 0.
        matrix = content.to_pandas() if hasattr(content, "to_pandas") else pd.DataFrame(content)
        return [
            (
                name or "table",
                matrix.rename(columns=lambda c: c if isinstance(c, str) else f"V{c + 1}"),
            )
        ]
    if isinstance(content, list):
        content = dict(enumerate(content, 1))
    parts = content.items() if isinstance(content, dict) else ()
    return [table for key, part in parts for table in _tables(part, f"{name}${key}".lstrip("$"))]
