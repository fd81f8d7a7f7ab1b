"""Find the table in a text file: its encoding, separator, title and header."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from .spelling import MISSING, is_number, parse_number, tidy

_HEAD = 300  # rows from which the layout is judged
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decode(data: bytes, encoding: str | None, notices: list[str]) -> str:
    """The text, with plain line ends."""
    sample = data[:4000]
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if not encoding and sample.count(0) > len(sample) / 5:
        encoding = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"The encoding {encoding!r} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding:
            raise ValueError(f"Line {line} is not {encoding} text. Set --encoding.") from None
        text, scope = _as_windows_text(data)
        notices.append(
            f"Line {line} is not UTF-8, so {scope} read as Windows-1252. "
            "If names look wrong, give its code page (--encoding, encoding=)."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"Line {line} holds a NUL byte, so this is not a text table. "
            "Nor is it xlsx, Parquet, ARFF, SPSS or Stata."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _as_windows_text(data: bytes) -> tuple[str, str]:
    """The text, and what was recoded: only the stray bytes, if most other letters are UTF-8."""
    letters = {b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
    mixed = data.decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", mixed))
    if len(re.findall("[^\x00-\x7f]", mixed)) > 2 * strays:
        return mixed.translate({0xDC00 + b: c for b, c in letters.items()}), "its stray bytes were"
    return data.decode("latin-1").translate(letters), "the file was"


class Row(NamedTuple):
    """A row that is not empty, and the place in the text where it starts."""

    cells: list[str]
    line: int

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def first_rows(text: str, sep: str) -> list[Row]:
    """The first rows of `text`, with tidy cells."""
    reader = csv.reader(io.StringIO(text[: 1 << 22]), delimiter=sep, skipinitialspace=True)
    rows, line = [], 0
    try:
        for cells in islice(reader, _HEAD):
            rows.append(Row([tidy(cell) for cell in cells], line))
            line = reader.line_num
    except csv.Error:  # a quote that does not close under this separator
        pass
    return [row for row in rows if row.filled]


def _commonest(values: list[int]) -> tuple[int, int]:
    return max(Counter(values).items(), key=lambda item: item[::-1], default=(0, 0))


def find_separator(text: str) -> str:
    """The separator that cuts the most rows alike. The comma, also a decimal mark, loses ties."""

    def agreement(sep: str) -> float:
        rows = first_rows(text, sep)
        width, times = _commonest([len(row.cells) for row in rows])
        return times / len(rows) if width > 1 else 0

    best = max("\t;|,", key=lambda sep: agreement(sep) * (0.9 if sep == "," else 1))
    return best if agreement(best) > 0.5 or agreement(" ") <= agreement(best) else " "


def count_titles(rows: list[Row]) -> int:
    """The number of rows above the table."""
    width = _commonest([len(row.cells) for row in rows])[0]
    filled = _commonest([row.filled for row in rows])[0]
    for place, row in enumerate(rows[:-1]):
        sparse = row.filled <= filled / 2 and not (filled == 2 and row.cells[0] == "")
        odd = len(row.cells) != width or row.filled < filled or row.cells[0].startswith("#")
        if not (sparse or (odd and _words_over_numbers(rows[place + 1 :]) > 0.9)):
            return place
    return 0


def _columns(rows: list[Row]) -> list[tuple[str, list[str]]]:
    """Each column's top cell, and its other cells that are not missing."""
    top, *body = (row.cells for row in rows[:100])
    below = ([r[i] for r in body if i < len(r) and r[i] not in MISSING] for i in range(len(top)))
    return [(cell, cells) for cell, cells in zip(top, below, strict=True) if cells]


def _numeric(cells: list[str]) -> bool:
    return sum(map(is_number, cells[:20])) > len(cells[:20]) / 2


def _words_over_numbers(rows: list[Row]) -> float:
    """The share of numeric columns that have a word on top."""
    tops = [top for top, cells in _columns(rows) if _numeric(cells) and top]
    return sum(top not in MISSING and not is_number(top) for top in tops) / max(len(tops), 1)


def has_header(rows: list[Row]) -> bool:
    """Whether the first row holds names, judged by how unlike the rest it is."""
    if len(rows) < 2 or _words_over_numbers(rows):
        return True
    columns = _columns(rows)
    numbers = [parse_number(top, ".") for top, cells in columns if _numeric(cells) and top]
    if len(numbers) > 2 and all(b - a == 1 for a, b in zip(numbers, numbers[1:], strict=False)):
        return True  # 0, 1, 2, … or a run of years
    repeating = [
        top in cells or top in MISSING
        for top, cells in columns
        if not _numeric(cells) and len(set(cells)) <= len(cells) / 2
    ]
    if numbers:
        return len(repeating) > 1 and not any(repeating)
    return sum(repeating) <= len(repeating) / 2
