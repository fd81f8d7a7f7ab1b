"""Read delimited text as people save it."""

import csv
import io
import re
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
import pandas as pd

from ...common.notices import count, listing
from .. import spelling
from ..annotations import annotation_places
from ..values import MANY_NAMES, check_width, with_distinct_names, with_suffixes
from . import headers, layout
from .layout import Row
from .parsing import Body, Cells, Words, ragged

_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|mean|average", re.I)
_EXACT_INTEGERS = 2**53


@dataclass(frozen=True)
class Dialect:
    """What the user has said about a file. None is to be detected."""

    sep: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    missing: frozenset[str] = spelling.MISSING
    header_rows: int | None = None
    transpose: bool = False
    every_column: bool = False  # whether all will be fitted, so that too many can be refused now


@dataclass(frozen=True)
class Parsed:
    """A table's columns in their narrow form. The text can go before they are widened."""

    names: list[str]
    columns: list[Cells]
    marks: list[str]
    first_line: int
    missing: frozenset[str]

    def frame(self, notices: list[str]) -> pd.DataFrame:
        """The table. This empties `columns`, one by one."""
        kept = _without_margins(self.columns, self.first_line, notices)
        found = {}
        units = []
        for place, name in enumerate(self.names):
            cells = self.columns[place]
            self.columns[place] = np.zeros(0)
            if isinstance(cells, Words):
                values, unit = spelling.interpret(
                    cells.codes[kept], cells.values, self.marks[place], self.missing
                )
                units += [f"{name!r} ({unit})"] * bool(unit)
            else:
                values = _widen(cells[kept])
            if name or pd.notna(values).any():
                found[place] = pd.Series(values, copy=False)
        if units:
            notices.append(
                f"Read as numbers, without their unit, % or currency sign: {listing(units)}."
            )
        frame = pd.DataFrame(found, copy=False)
        frame.columns = [self.names[place] or f"Unnamed: {place}" for place in found]
        return with_distinct_names(frame)


def parse(data: bytes, dialect: Dialect, notices: list[str]) -> Parsed:
    """The table in `data`, which is UTF-8 with plain line ends."""
    head = _blank_lines(_head(data, dialect.skip_rows or 0), dialect.skip_rows or 0)
    sep = dialect.sep
    if hint := re.match(r'"?sep=([!#-~\t])"?\1*\n', head):  # Excel's own way to name the separator
        head, sep = _blank_lines(head, 1), sep or hint[1]
    sep = sep or layout.find_separator(head)
    if sep == " ":
        head = re.sub(r"(?m)^ +| +$", "", head)
        data = re.sub(rb"(?m)^ +| +$", b"", data)
    rows = _below_titles(layout.first_rows(head, sep), dialect, notices)
    if dialect.transpose:
        turned = replace(
            dialect, sep=sep, skip_rows=0, transpose=False, header=dialect.header is not False
        )
        return parse(_transposed(data, rows[0].line, sep, notices), turned, notices)
    names, rows = _split_header(rows, dialect, notices)
    if dialect.every_column:
        check_width(sum(map(bool, names)))
    if len(names) >= MANY_NAMES:
        names = with_suffixes(names, notices)
    marks = _decimal_marks(rows, names, sep, dialect.decimal, notices)
    body = Body(data, rows[0].line, sep, len(names), dialect.missing)
    columns = body.columns({place for place, mark in enumerate(marks) if mark == ","})
    return Parsed(names, columns, marks, rows[0].line, dialect.missing)


def _head(data: bytes, skipped: int) -> str:
    """The `skipped` lines, and enough after them to judge the layout."""
    file = io.BytesIO(data)
    for _ in zip(range(skipped), file, strict=False):
        pass
    file.seek(layout.HEAD_BYTES, io.SEEK_CUR)
    for _ in range(2):  # so that a very wide table still shows a whole row under its header
        file.readline()
    return data[: file.tell()].decode(errors="replace")


def _blank_lines(text: str, lines: int) -> str:
    """`text` with its first lines emptied, which keeps the numbers of the others."""
    lines = min(lines, text.count("\n") + 1)
    return "\n" * lines + "".join(text.split("\n", lines)[lines:])


def _below_titles(rows: list[Row], dialect: Dialect, notices: list[str]) -> list[Row]:
    if not rows:
        raise ValueError("The file is empty, or its first line is too long to be a row.")
    guess = dialect.skip_rows is None and (dialect.header_rows or 1) == 1
    if guess and (titles := layout.count_titles(rows)):
        first = next(filter(None, rows[0].cells))[:50]
        notices.append(
            f"Skipped {count(titles, 'line')} above the table, starting with {first!r}. "
            "To overrule that, give the number (--skip-rows, skip_rows=)."
        )
        return rows[titles:]
    return rows


def _transposed(data: bytes, first_line: int, sep: str, notices: list[str]) -> bytes:
    """The text with rows for columns. The old header becomes the column "sample"."""
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    for _ in range(first_line):
        next(lines)
    rows = [row for row in csv.reader(lines, delimiter=sep, skipinitialspace=True) if any(row)]
    if len(rows) > 1 and len(rows[0]) == len(rows[1]) - 1:  # R leaves out the corner
        rows[0].insert(0, "")
    (_, *names), *samples = zip_longest(*rows, fillvalue="")
    left_out = annotation_places([own[0] for own in samples], [own[1:] for own in samples], notices)
    turned = io.StringIO()
    writer = csv.writer(turned, delimiter=sep, lineterminator="\n")
    writer.writerow(with_suffixes(["sample", *names], notices))
    writer.writerows(own for place, own in enumerate(samples) if place not in left_out)
    return turned.getvalue().encode()


def _split_header(
    rows: list[Row], dialect: Dialect, notices: list[str]
) -> tuple[list[str], list[Row]]:
    """A name for each column, empty where there is none, and the first rows of data."""
    width = max(len(row.cells) for row in rows)
    named = dialect.header if dialect.header_rows is None else dialect.header_rows > 0
    if not (layout.has_header(rows) if named is None else named):
        if named is None:
            notices.append(
                "The first row looks like data, so the columns are named V1, V2 and so on. "
                "If it holds names, say so (--header, header=True)."
            )
        used = [any(any(row.cells[place : place + 1]) for row in rows) for place in range(width)]
        return [f"V{number}" * own for number, own in zip(np.cumsum(used), used, strict=True)], rows
    height = dialect.header_rows or headers.count_header_rows(rows)
    if height > 1 and dialect.header_rows is None:
        second = next(filter(None, rows[1].cells))[:50]
        notices.append(
            f"Took the first {height} rows for the header, and left out all but the names. The "
            f"second starts with {second!r}. To overrule that, give the number (--header-rows, "
            "header_rows=)."
        )
    names = headers.column_names(rows[:height])
    rows = rows[height:]
    if not rows:
        raise ValueError("The file has a header but no rows.")
    longer = [row for row in rows if any(row.cells[len(names) :])]
    one_more = all(len(row.cells) == len(names) + 1 for row in rows)
    if one_more and len(longer) > len(rows) / 2:
        return ["", *names], rows  # R's write.table has no name for the row names
    if longer:
        raise ragged(longer[0].line + 1, len(longer[0].cells), len(names))
    return names + [""] * (width - len(names)), rows


def _decimal_marks(
    rows: list[Row], names: list[str], sep: str, given: str | None, notices: list[str]
) -> list[str]:
    """Each column's decimal mark: by its own cells, else by those of the other columns."""
    if given:
        return [given] * len(names)
    found = [
        spelling.decimal_mark({row.cells[place]: 0 for row in rows if place < len(row.cells)})
        for place in range(len(names))
    ]
    shown = {mark for mark, _ in found if mark}
    doubts = [
        (name, cell) for name, (mark, cell) in zip(names, found, strict=True) if cell and not mark
    ]
    if doubts and len(shown) != 1:
        name, cell = doubts[0]
        if sep == ";" or (sep != "," and "," in cell):
            raise ValueError(
                f"In column {name!r}, {cell!r} could be a decimal or a number of thousands. "
                "Name the decimal mark (--decimal . or --decimal , ; decimal=)."
            )
        if "," in cell:
            notices.append(
                f"Read {cell!r} in column {name!r} as thousands. If not, use --decimal ,"
            )
    usual = shown.pop() if len(shown) == 1 else "."
    return [mark or usual for mark, _ in found]


def _widen(numbers: np.ndarray) -> np.ndarray:
    """As int64 or float64. It may be only the empty rows that made whole numbers floats."""
    if numbers.dtype.kind != "f":
        return numbers if numbers.dtype.kind == "u" else numbers.astype(np.int64)
    numbers = numbers.astype(float)
    whole = (np.abs(numbers) < _EXACT_INTEGERS).all() and (numbers == numbers.round()).all()
    return numbers.astype(np.int64) if whole else numbers


def _filled(cells: Cells) -> np.ndarray:
    if isinstance(cells, Words):
        return np.array([*(bool(spelling.tidy(str(v))) for v in cells.values), False])[cells.codes]
    return cells == cells  # false for NaN


def _without_margins(columns: list[Cells], first_line: int, notices: list[str]) -> np.ndarray:
    """A mask that leaves out empty rows, a last row of totals, and notes under the table."""
    counts = np.zeros(len(_filled(columns[0])), np.int32)
    for cells in columns:
        counts += _filled(cells)
    kept = counts > 0
    usual = np.median(counts[counts > 0]) if counts.any() else 0
    for row in np.flatnonzero(kept)[:0:-1]:
        cells = next(cells for cells in columns if _filled(cells)[row])
        if not isinstance(cells, Words):
            break
        label = spelling.tidy(str(cells.values[cells.codes[row]]))
        note = counts[row] == 1 < usual - 1 and not spelling.is_number(label)
        if not (note or _TOTAL.fullmatch(label)) or (cells.codes == cells.codes[row]).sum() > 1:
            break
        kept[row] = False
        line = first_line + row + 1
        notices.append(f"Skipped line {line}, {label[:50]!r}, as a note under the table.")
    return kept
