"""Read a table from a file of any supported format, which is told by its content."""

import gzip
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import pandas as pd

from ..common.extras import MissingExtra
from ..common.notices import warn
from . import formats
from .delimited import Dialect, read_delimited
from .layout import decode
from .spelling import MISSING
from .values import with_distinct_names

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"PAR1": "Parquet",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"<stata_dta>": "Stata",
}
_OLD_STATA = re.compile(rb"[\x68-\x73][\x01\x02]\x01")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def read_table(
    source: str | os.PathLike[str] | IO[Any],
    *,
    sheet: str | int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    na_values: Iterable[str | float] | str = (),
) -> pd.DataFrame:
    """Read CSV, TSV, xlsx, Parquet, ARFF, SPSS or Stata, also gzipped.

    Whatever is not given is detected. A guess that could be wrong is a `TableWarning`, and a file
    that is ambiguous or broken is a ValueError.

    Parameters
    ----------
    source : path, open file, or "-" for standard input
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0. By default, the first with a table.
    sep : str, optional
        The separator, one character.
    decimal : {".", ","}, optional
    encoding : str, optional
    header : bool, optional
        Whether the first row holds names. Without one, the columns are V1, V2 and so on.
    skip_rows : int, optional
        The number of lines above the table.
    na_values : list, optional
        More spellings of a missing value, such as -99.

    Examples
    --------
    >>> import io
    >>> from torchmgm import read_table
    >>> read_table(io.StringIO("dose;group\\n1,5;None\\n2.000,25;?"))
          dose group
    0     1.50  None
    1  2000.25   NaN
    """
    extra = frozenset(
        map(str, [na_values] if isinstance(na_values, str | float | int) else na_values)
    )
    dialect = _dialect(sep, decimal, header, skip_rows, MISSING | extra)
    name, data = _load(source)
    notices: list[str] = []
    try:
        with _broken("gzip"):
            data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
        kind = _format(data)
        if sheet is not None and kind != "xlsx":
            raise ValueError("It is not a workbook, so it has no sheets.")
        with _broken(kind):
            if kind == "xlsx":
                text = formats.sheet_as_text(data, sheet, notices)
                frame = read_delimited(text, replace(dialect, sep=","), notices)
            elif kind == "text":
                frame = read_delimited(decode(data, encoding, notices), dialect, notices)
            else:
                frame = formats.blank_out(
                    with_distinct_names(_read_typed(data, kind, encoding, notices)), extra
                )
    except MissingExtra:
        raise
    except ValueError as error:
        raise ValueError(f"Cannot read {name}. {error}") from error.__cause__
    for notice in notices:
        warn(notice)
    return frame


def _read_typed(data: bytes, kind: str, encoding: str | None, notices: list[str]) -> pd.DataFrame:
    if kind == "ARFF":
        return formats.read_arff(decode(data, encoding, notices))
    return (
        formats.read_parquet(data)
        if kind == "Parquet"
        else formats.read_labelled(data, kind, encoding)
    )


@contextmanager
def _broken(kind: str) -> Iterator[None]:
    """Each library has errors of its own for a broken file."""
    try:
        yield
    except Exception as error:
        if type(error) in (ValueError, MissingExtra, MemoryError):
            raise
        raise ValueError(f"It is not a whole, valid {kind} file ({error}).") from error


def _dialect(
    sep: Any, decimal: Any, header: Any, skip_rows: Any, missing: frozenset[str]
) -> Dialect:
    sep = "\t" if sep in ("tab", "\\t") else sep
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1):
        raise ValueError(f"sep must be one character, or 'tab', not {sep!r}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not isinstance(header, bool | None):
        raise ValueError(f"header must be True, False or None, not {header!r}. See also skip_rows.")
    if skip_rows is not None and (not isinstance(skip_rows, int) or skip_rows < 0):
        raise ValueError(f"skip_rows must be a whole number, 0 or more, not {skip_rows!r}.")
    return Dialect(sep, decimal, header, skip_rows, missing)


def _load(source: Any) -> tuple[str, bytes]:
    if isinstance(source, str) and source == "-":
        return "standard input", sys.stdin.buffer.read()
    if hasattr(source, "read"):
        content = source.read()
        return "the table", content.encode() if isinstance(content, str) else content
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"Expected a path or an open file, not {type(source).__name__}.")
    try:
        return repr(str(source)), Path(source).expanduser().read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {str(source)!r}. {error.strerror}.") from None


def _format(data: bytes) -> str:
    if data.startswith(_OLD_EXCEL):
        raise ValueError("It is an old .xls workbook, or has a password. Save it as xlsx or CSV.")
    start = data[:100_000].replace(b"\0", b"").replace(b"\r", b"\n").lstrip(b"\xef\xbb\xbf\xff\xfe")
    lines = (line.strip() for line in start.split(b"\n"))
    if next((line for line in lines if line[:1] not in b"%"), b"").lower().startswith(b"@relation"):
        return "ARFF"
    if _OLD_STATA.match(data):
        return "Stata"
    return next((kind for start, kind in _SIGNATURES.items() if data.startswith(start)), "text")
