"""Spreadsheets and the files of statistics packages, each through its own library."""

import csv
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from ..common.extras import require
from ..common.notices import quoted
from .spelling import is_number
from .values import as_level


def sheet_as_text(data: bytes, sheet: str | int | None, notices: list[str]) -> str:
    """One sheet of an xlsx workbook as CSV, so that titles and margins are found as in text."""
    openpyxl = require("openpyxl", "formats", "Reading xlsx")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and other things that are not cells
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        names = [page.title for page in book.worksheets]
        if sheet is None:
            name = next((n for n in names if _holds_table(book[n])), names[0])
            if len(names) > 1:
                notices.append(
                    f"Read sheet {name!r} of {quoted(names)}. Choose with --sheet, sheet=."
                )
        elif str(sheet) in names and not isinstance(sheet, int):
            name = str(sheet)
        elif str(sheet).isdigit() and int(sheet) < len(names):
            name = names[int(sheet)]
        else:
            raise ValueError(f"There is no sheet {sheet!r}. The workbook has {quoted(names)}.")
        rows = _rows(book[name])
    text, width = io.StringIO(), max(map(len, rows), default=0)
    csv.writer(text, lineterminator="\n").writerows(
        [*row, *[None] * (width - len(row))] for row in rows
    )
    return text.getvalue()


def _rows(page: Any, most: int | None = None) -> list[tuple[Any, ...]]:
    page.reset_dimensions()  # some programs record a wrong size
    return list(page.iter_rows(max_row=most, values_only=True))


def _holds_table(page: Any) -> bool:
    return sum(sum(cell is not None for cell in row) > 1 for row in _rows(page, 50)) > 3


def read_parquet(data: bytes) -> pd.DataFrame:
    require("pyarrow", "formats", "Reading Parquet")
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


def read_labelled(data: bytes, package: str, encoding: str | None) -> pd.DataFrame:
    """An "SPSS" or "Stata" file. A column becomes categorical if all its values have labels."""
    pyreadstat = require("pyreadstat", "formats", f"Reading {package}")
    reader = pyreadstat.read_sav if package == "SPSS" else pyreadstat.read_dta
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "table").write_bytes(data)
        frame, meta = reader(str(path), encoding=encoding)
    for name, labels in meta.variable_value_labels.items():
        codes = sorted(frame[name].dropna().unique())
        if all(code in labels for code in codes):
            levels = list(dict.fromkeys(labels[code] for code in codes))
            frame[name] = pd.Categorical(frame[name].map(labels), levels)
    return frame


def blank_out(frame: pd.DataFrame, missing: frozenset[str]) -> pd.DataFrame:
    """`frame` without the cells that spell one of `missing`."""
    spellings = [*missing, *(as_level(float(m)) for m in missing if is_number(m) and "," not in m)]
    return frame.mask(frame.isin(spellings)) if missing else frame
