"""A sheet of a workbook as CSV, so that its titles, headers and margins are found as in text."""

import csv
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any

from ...common.extras import require
from ...common.notices import quoted
from ..signatures import not_a_table
from ..source import Limit, zip_members
from .choosing import choose_table

Rows = Callable[[str], Iterable[Sequence[Any]]]  # of the sheet with a name

_ROWS_TRIED = 50  # to see whether a sheet holds a table, or only notes


def sheet_as_text(
    data: bytes, kind: str, sheet: str | int | None, limit: Limit, notices: list[str]
) -> bytes:
    """One sheet of an "xlsx" or "xls" workbook: by default, the first with a table."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and other things that are not cells
        names, rows_of = _open_xlsx(data, limit) if kind == "xlsx" else _open_xls(data)
        if sheet is None and len(names) > 1:
            sheet = next((name for name in names if _holds_table(rows_of(name))), names[0])
            notices.append(f"Read sheet {sheet!r} of {quoted(names)}. Choose with --sheet, sheet=.")
        rows = list(rows_of(choose_table(names, sheet, "sheet")))
    text, width = io.StringIO(), max(map(len, rows), default=0)
    limit.check(width * len(rows))
    padded = ([*row, *[None] * (width - len(row))] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(padded)
    return text.getvalue().encode(errors="replace").replace(b"\r", b"")


def _holds_table(rows: Iterable[Sequence[Any]]) -> bool:
    return sum(sum(c is not None for c in row) > 1 for row in islice(rows, _ROWS_TRIED)) > 3


def _open_xlsx(data: bytes, limit: Limit) -> tuple[list[str], Rows]:
    if not any(name.endswith("workbook.xml") for name in zip_members(data, limit)):
        raise not_a_table("a zip archive, or a document that is no xlsx workbook")
    openpyxl = require("openpyxl", "formats", "Reading xlsx")
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)

    def rows_of(name: str) -> Iterable[Sequence[Any]]:
        book[name].reset_dimensions()  # some programs record a wrong size
        return book[name].iter_rows(values_only=True)

    return [page.title for page in book.worksheets], rows_of


def _open_xls(data: bytes) -> tuple[list[str], Rows]:
    xlrd = require("xlrd", "formats", "Reading xls")
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise ValueError("It is a workbook with a password. Save a copy without one.")
    if "WordDocument".encode("utf-16-le") in data:
        raise not_a_table("a Word document")
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR or cell.value == "" else cell.value

    def rows_of(name: str) -> Iterable[Sequence[Any]]:
        return ([value(cell) for cell in row] for row in book.sheet_by_name(name).get_rows())

    return book.sheet_names(), rows_of
