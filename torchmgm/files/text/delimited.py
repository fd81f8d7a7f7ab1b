"""Read delimited text as people save it."""

import io
import re
from dataclasses import dataclass

import pandas as pd

from ..common.notices import count, quoted
from . import layout, spelling
from .layout import Row
from .values import with_distinct_names

_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|mean|average", re.I)
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}  # now the default


@dataclass(frozen=True)
class Dialect:
    """What the user has said about a file. None is to be detected."""

    sep: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    missing: frozenset[str] = spelling.MISSING


def read_delimited(text: str, dialect: Dialect, notices: list[str]) -> pd.DataFrame:
    """The table in `text`."""
    text, sep = _blank_lines(text, dialect.skip_rows or 0), dialect.sep
    if hint := re.match(r'"?sep=(.)"?\1*\n', text):  # Excel's own way to name the separator
        text, sep = _blank_lines(text, 1), sep or hint[1]
    sep = sep or layout.find_separator(text)
    if sep == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    names, rows = _split_header(layout.first_rows(text, sep), dialect, notices)
    marks = _decimal_marks(rows, names, sep, dialect.decimal, notices)
    cells = _parse(_blank_lines(text, rows[0].line), sep, marks, dialect.missing)
    columns, units = {}, []
    for place, column in _drop_margins(cells, notices).items():
        if column.dtype.kind not in "iuf":
            values, unit = spelling.interpret(column, marks[place], dialect.missing)
            column = pd.Series(values, column.index)
            units += [names[place]] * bool(unit)
        elif column.dtype.kind == "f" and (column.abs() < 2**53).all() and not (column % 1).any():
            column = column.astype(int)  # it was only the empty rows that made it a float
        if names[place] or column.notna().any():
            columns[place] = column
    if units:
        notices.append(f"Read as numbers, without their % or currency sign: {quoted(units)}.")
    frame = pd.DataFrame(columns).reset_index(drop=True)
    return with_distinct_names(
        frame.set_axis([names[i] or f"Unnamed: {i}" for i in columns], axis=1)
    )


def _blank_lines(text: str, lines: int) -> str:
    """`text` with its first lines emptied, which keeps the numbers of the others."""
    return "\n" * lines + "".join(text.split("\n", lines)[lines:])


def _split_header(
    rows: list[Row], dialect: Dialect, notices: list[str]
) -> tuple[list[str], list[Row]]:
    """A name for each column, empty where there is none, and the first rows of data."""
    if not rows:
        raise ValueError("The file is empty.")
    if dialect.skip_rows is None and (titles := layout.count_titles(rows)):
        first = next(filter(None, rows[0].cells))[:50]
        notices.append(
            f"Skipped {count(titles, 'line')} above the table, starting with {first!r}. "
            "To overrule that, give the number (--skip-rows, skip_rows=)."
        )
        rows = rows[titles:]
    width = max(len(row.cells) for row in rows)
    if not (layout.has_header(rows) if dialect.header is None else dialect.header):
        if dialect.header is None:
            notices.append(
                "The first row looks like data, so the columns are named V1, V2 and so on. "
                "If it holds names, say so (--header, header=True)."
            )
        used = [
            any(place < len(r.cells) and r.cells[place] for r in rows) for place in range(width)
        ]
        return [f"V{sum(used[: place + 1])}" * used[place] for place in range(width)], rows
    names, rows = rows[0].cells, rows[1:]
    if not rows:
        raise ValueError("The file has a header but no rows.")
    longer = [row for row in rows if any(row.cells[len(names) :])]
    if (
        longer
        and all(len(row.cells) == len(names) + 1 for row in rows)
        and len(longer) > len(rows) / 2
    ):
        return ["", *names], rows  # R's write.table has no name for the row names
    if longer:
        raise ValueError(_ragged(longer[0].line + 1, len(longer[0].cells), len(names)))
    return names + [""] * (width - len(names)), rows


def _ragged(line: int | str, found: int | str, expected: int | str) -> str:
    return (
        f"Line {line} has {found} cells, where {expected} were expected. Put quotes around cells "
        "that hold the separator, or name the right one (--sep, sep=)."
    )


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


def _parse(text: str, sep: str, marks: list[str], missing: frozenset[str]) -> pd.DataFrame:
    """Plain numbers as numbers, which is fast, and the rest as text. Blank lines are rows."""
    try:
        return pd.read_csv(
            io.BytesIO(text.encode()),
            sep=sep,
            header=None,
            names=range(len(marks)),
            dtype={place: str for place, mark in enumerate(marks) if mark == ","},
            na_values=list(missing),
            keep_default_na=False,
            low_memory=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            **_EXACT_FLOATS,
        )
    except pd.errors.ParserError as error:
        if found := re.search(r"Expected (\d+) fields in line (\d+), saw (\d+)", str(error)):
            raise ValueError(_ragged(found[2], found[3], found[1])) from None
        line = re.search(r"row (\d+)", str(error))
        where = f" near line {int(line[1]) + 1}" if line else ""
        raise ValueError(f"A quote that opens{where} never closes. Fix that cell.") from None


def _drop_margins(cells: pd.DataFrame, notices: list[str]) -> pd.DataFrame:
    """Without empty rows, a last row of totals, and notes under the table."""
    filled = cells.notna()
    for place, column in cells.items():
        if column.dtype.kind == "O":
            blanks = [cell for cell in column.dropna().unique() if not spelling.tidy(str(cell))]
            filled[place] &= ~column.isin(blanks)
    counts = filled.sum(axis=1)
    lines = counts.index[counts > 0].tolist()
    while len(lines) > 1:
        first = cells.loc[lines[-1]][filled.loc[lines[-1]]].iloc[:1]
        label, column = spelling.tidy(str(first.iloc[0])), cells[first.index[0]]
        note = counts[lines[-1]] == 1 < counts.median() - 1 and not spelling.is_number(label)
        if not (note or _TOTAL.fullmatch(label)) or (column == first.iloc[0]).sum() > 1:
            break
        notices.append(
            f"Skipped line {lines.pop() + 1}, {label[:50]!r}, as a note under the table."
        )
    return cells.loc[lines]
