"""Read a table from a file of any supported format, which is told by its content."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import IO, Any

import numpy as np
import pandas as pd

from ..common.caller_state import with_own_errstate
from ..common.extras import MissingExtra
from ..common.notices import warn
from .annotations import annotation_places
from .blanks import blank_out, read_ticks
from .signatures import format_of
from .source import Limit, describe, load
from .spelling import MISSING
from .text.delimited import Dialect, parse
from .text.encoding import as_utf8
from .typed import interchange, packages, single_cell
from .typed.r_data import read_r
from .typed.workbooks import sheet_as_text
from .values import with_distinct_names, with_suffixes

_WITH_SEVERAL_TABLES = ("xlsx", "xls", "R", "SAS transport")


@with_own_errstate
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
    header_rows: int | None = None,
    transpose: bool = False,
    max_size: float | None = None,
    _every_column: bool = False,
) -> pd.DataFrame:
    """Read text, Excel, Parquet, ARFF, SPSS, Stata, SAS, R, h5ad or mtx files, also compressed.

    Whatever is not given is detected. A guess that could be wrong is a `TableWarning`, and a file
    that is ambiguous or broken is a ValueError.

    Parameters
    ----------
    source : path, open file, or "-" for standard input
    sheet : str or int, optional
        One of a file's several tables, by name or by position from 0. By default, a workbook's
        first sheet with a table.
    sep : str, optional
        The separator, one character.
    decimal : {".", ","}, optional
    encoding : str, optional
    header : bool, optional
        Whether the first row holds names. Without one, the columns are V1, V2 and so on.
    skip_rows : int, optional
        The number of lines above the table.
    na_values : list, optional
        More spellings of a missing value, such as -99, or "age=99" for one column.
    header_rows : int, optional
        The number of rows in the header, of which the first holds the names.
    transpose : bool, default False
        Whether the variables are in rows, with their names in the first column.
    max_size : float, optional
        The most gigabytes that the file may expand to: by default 1, or an eighth of the free
        memory if that is less.

    Examples
    --------
    >>> import io
    >>> from torchmgm import read_table
    >>> read_table(io.StringIO("dose;group\\n1,5;None\\n2.000,25;?"))
          dose group
    0     1.50  None
    1  2000.25   NaN
    """
    extra = frozenset(map(str, [na_values] if isinstance(na_values, str | Real) else na_values))
    sep = "\t" if sep in ("tab", "\\t") else sep
    dialect = Dialect(
        sep, decimal, header, skip_rows, MISSING | extra, header_rows, transpose, _every_column
    )
    _check(dialect, max_size)
    name = describe(source)
    reader = _Reader(dialect, sheet, encoding, extra, Limit.of(max_size), [])
    try:
        frame = reader.read(source)
    except MissingExtra:
        raise
    except ValueError as error:
        raise ValueError(f"Cannot read {name}. {error}") from error.__cause__
    for notice in reader.notices:
        warn(notice)
    return frame


@dataclass(frozen=True)
class _Reader:
    dialect: Dialect
    sheet: str | int | None
    encoding: str | None
    extra: frozenset[str]  # the user's own spellings of a missing value
    limit: Limit
    notices: list[str]

    def read(self, source: Any) -> pd.DataFrame:
        data, notices = load(source, self.limit), self.notices
        kind = format_of(data)
        if self.sheet is not None and kind not in _WITH_SEVERAL_TABLES:
            raise ValueError("It is not a workbook, so it has no sheets.")
        with _broken(kind), warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.PerformanceWarning)  # about many columns
            if kind in ("text", "xlsx", "xls"):
                if kind == "text":
                    data = as_utf8(data, self.encoding, notices)
                    dialect = self.dialect
                else:
                    data = sheet_as_text(data, kind, self.sheet, self.limit, notices)
                    dialect = replace(self.dialect, sep=",")
                parsed = parse(data, dialect, notices)
                del data  # before the columns grow to their full width
                frame = parsed.frame(notices)
                blank_out(frame, self.extra, everywhere=False)
            elif kind == "h5ad":
                frame = single_cell.read_h5ad(data, self.limit, notices)
                blank_out(frame, self.extra, everywhere=False)
            elif kind == "Matrix Market":
                turn = self.dialect.transpose
                frame = single_cell.read_matrix_market(data, source, self.limit, turn, notices)
                blank_out(frame, self.extra, everywhere=False)
            else:
                frame = with_distinct_names(self._typed(data, kind))
                frame = _transposed(frame, notices) if self.dialect.transpose else frame
                blank_out(frame, self.extra, everywhere=True)
            read_ticks(frame, notices)
        return frame

    def _typed(self, data: bytes, kind: str) -> pd.DataFrame:
        if kind == "ARFF":
            return interchange.read_arff(as_utf8(data, self.encoding, self.notices).decode())
        if kind == "Parquet":
            return interchange.read_parquet(data, self.limit)
        if kind == "R":
            row_names = self.dialect.transpose
            return read_r(data, self.sheet, self.encoding, row_names, self.extra, self.notices)
        if kind == "SAS transport":
            data = packages.transport_member(data, self.sheet)
        return packages.read_package(data, kind, self.encoding, self.extra, self.notices)


def _transposed(frame: pd.DataFrame, notices: list[str]) -> pd.DataFrame:
    """The first column gives the names, and the old names become the column "sample"."""
    names = with_suffixes(frame.iloc[:, 0].astype(str).tolist(), notices)
    samples = frame.iloc[:, 1:]
    cells = [column.tolist() for _, column in samples.items()]
    samples = samples.drop(
        columns=samples.columns[annotation_places(list(samples), cells, notices)]
    )
    turned = samples.T.infer_objects().set_axis(names, axis=1)
    return with_distinct_names(turned.rename_axis("sample").reset_index(allow_duplicates=True))


@contextmanager
def _broken(kind: str) -> Iterator[None]:
    """Each library has errors of its own for a broken file."""
    try:
        yield
    except Exception as error:
        if type(error) in (ValueError, MissingExtra, MemoryError):
            raise
        raise ValueError(f"It is not a whole, valid {kind} file ({error}).") from error


def _check(dialect: Dialect, max_size: Any) -> None:
    sep, header = dialect.sep, dialect.header
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1):
        raise ValueError(f"sep must be one character, or 'tab', not {sep!r}.")
    if dialect.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {dialect.decimal!r}.")
    if not isinstance(header, bool | None):
        raise ValueError(f"header must be True, False or None, not {header!r}. See also skip_rows.")
    for name, rows in (("skip_rows", dialect.skip_rows), ("header_rows", dialect.header_rows)):
        if rows is not None and (not isinstance(rows, int | np.integer) or rows < 0):
            raise ValueError(f"{name} must be a whole number, 0 or more, not {rows!r}.")
    if None not in (header, dialect.header_rows) and header != bool(dialect.header_rows):
        raise ValueError(
            f"header={header} and header_rows={dialect.header_rows} disagree. Give one."
        )
    if max_size is not None and not (isinstance(max_size, int | float) and 0 < max_size < 1e6):
        raise ValueError(f"max_size must be a number of gigabytes, above 0, not {max_size!r}.")
