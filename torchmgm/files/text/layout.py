"""Find the table in a text file: its separator, its title, and whether it has a header."""

import csv
import io
from collections import Counter
from itertools import islice
from typing import NamedTuple

from ..spelling import MISSING, is_number, parse_number, tidy

HEAD_BYTES = 1 << 22
_HEAD = 300  # rows from which the layout is judged
_HEAD_CELLS = 60_000  # fewer rows of a wide table show as much
_FEWEST_ROWS = 12


class Row(NamedTuple):
    """A row that is not empty, and the place in the text where it starts."""

    cells: list[str]
    line: int

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def first_rows(text: str, sep: str) -> list[Row]:
    """The first rows of `text`, with tidy cells."""
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)
    rows, line, seen = [], 0, 0
    try:
        for cells in islice(reader, _HEAD):
            rows.append(Row([tidy(cell) for cell in cells], line))
            line, seen = reader.line_num, seen + len(cells)
            if seen > _HEAD_CELLS and len(rows) >= _FEWEST_ROWS:
                break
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
    # Semicolons that the header lacks are inside a cell, as in a taxonomy.
    if best != "," and agreement(",") == 1 and len(first_rows(text, best)[0].cells) == 1:
        return ","
    return best if agreement(best) > 0.5 or agreement(" ") <= agreement(best) else " "


def count_titles(rows: list[Row]) -> int:
    """The number of rows above the table."""
    width = _commonest([len(row.cells) for row in rows])[0]
    filled = _commonest([row.filled for row in rows])[0]
    for place, row in enumerate(rows[:-1]):
        sparse = row.filled <= filled / 2 and not (filled == 2 and row.cells[0] == "")
        odd = len(row.cells) != width or row.filled < filled or row.cells[0].startswith("#")
        title = sparse or (odd and _words_over_numbers(rows[place + 1 :]) > 0.9)
        if not title or _completes(row, rows[place + 1 :]):
            return place
    return 0


def _completes(row: Row, below: list[Row]) -> bool:
    """Whether `row` names columns that the next row leaves blank, or names alike."""
    if row.filled < 2 or len(below) < 2 or len(row.cells) != len(below[0].cells):
        return False
    times = Counter(below[0].cells)
    cells = zip(row.cells, below[0].cells, below[1].cells, strict=False)
    wanting = [top for top, name, value in cells if value and (not name or times[name] > 1)]
    return any(wanting) and not any(map(is_number, below[0].cells)) and below[0].filled > 1


def _columns(rows: list[Row]) -> list[tuple[str, list[str]]]:
    """Each column's top cell, and its other cells that are not missing."""
    top, *body = (row.cells for row in rows[:100])
    below = ([r[i] for r in body if i < len(r) and r[i] not in MISSING] for i in range(len(top)))
    return [(cell, cells) for cell, cells in zip(top, below, strict=True) if cells]


def mostly_numbers(cells: list[str]) -> bool:
    return sum(map(is_number, cells[:20])) > len(cells[:20]) / 2


def _words_over_numbers(rows: list[Row]) -> float:
    """The share of numeric columns that have a word on top."""
    tops = [top for top, cells in _columns(rows) if mostly_numbers(cells) and top]
    return sum(top not in MISSING and not is_number(top) for top in tops) / max(len(tops), 1)


def has_header(rows: list[Row]) -> bool:
    """Whether the first row holds names, judged by how unlike the rest it is."""
    if len(rows) < 2 or _words_over_numbers(rows):
        return True
    if _has_blank_corner(rows):
        return True
    columns = _columns(rows)
    numbers = [parse_number(top, ".") for top, cells in columns if mostly_numbers(cells) and top]
    if len(numbers) > 2 and all(b - a == 1 for a, b in zip(numbers, numbers[1:], strict=False)):
        return True  # 0, 1, 2, … or a run of years
    repeating = [
        top in cells or top in MISSING
        for top, cells in columns
        if not mostly_numbers(cells)
        and 1 < len(set(cells)) <= len(cells) / 2  # a ticked option is its own name
    ]
    if numbers:
        return len(repeating) > 1 and not any(repeating)
    return sum(repeating) <= len(repeating) / 2


def _has_blank_corner(rows: list[Row]) -> bool:
    """Whether distinct names, such as genes' numbers, stand beside a blank over the rows' names."""
    (corner, *tops), sides = rows[0].cells, [row.cells[0] for row in rows[1:]]
    distinct = all(len(set(names) - {""}) == len(names) > 1 for names in (tops, sides))
    return not corner and distinct and (all(map(str.isdigit, tops)) or not mostly_numbers(sides))
