"""Parquet and ARFF."""

import io
import re

import pandas as pd

from ...common.extras import require
from ..source import Limit


def read_parquet(data: bytes, limit: Limit) -> pd.DataFrame:
    extent = require("pyarrow.parquet", "formats", "Reading Parquet").read_metadata(
        io.BytesIO(data)
    )
    limit.check(2 * extent.num_rows * extent.num_columns)  # the least that it would take as text
    frame = pd.read_parquet(io.BytesIO(data))
    return frame.reset_index(drop=not any(frame.index.names))


def read_arff(text: str) -> pd.DataFrame:
    """Nominal attributes become categories, in their declared order."""
    arff = require("arff", "formats", "Reading ARFF")
    # The library knows no dates, and splits a declaration at spaces only.
    text = re.sub(r"(?im)^(\s*@attribute\s+(?:'.*'|\".*\"|\S+))\s+date\b.*$", r"\1 string", text)
    text = re.sub(r"(?im)^\s*(@attribute|@relation)\t", r"\1 ", text)
    content, columns = arff.loads(text), []
    for place, (name, kind) in enumerate(content["attributes"]):
        cells = pd.Series([row[place] for row in content["data"]], name=name)
        if isinstance(kind, list):
            cells = cells.astype(pd.CategoricalDtype(kind))
            if all(re.fullmatch(r"0|-?[1-9]\d*", level) for level in kind):
                cells = cells.cat.rename_categories(int)
        columns.append(cells)
    return pd.concat(columns, axis=1)
