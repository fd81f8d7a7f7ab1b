"""Headers of several rows, as survey tools write them: names, questions, import IDs or options.

A further header row is known by its shape, in any language: it has words above numbers, and words
that no respondent gave above answers that repeat.
"""

from collections import Counter

from ..spelling import MISSING, is_missing_among_numbers, is_number
from .layout import Row, mostly_numbers

_MOST_ROWS = 4  # with the names
_FOREIGN_SHARE = 0.6  # of the columns that can tell; a question may also be an answer
_FEWEST_ANSWERS = 6  # with fewer, any answer may be the only one of its kind


def count_header_rows(rows: list[Row]) -> int:
    """How many of `rows` are the header, given that the first is."""
    count = 1
    while count < min(_MOST_ROWS, len(rows) - 1):
        body = rows[_MOST_ROWS:] if len(rows) > _MOST_ROWS + 1 else rows[count + 1 :]
        if not _is_header(rows[count], rows[0], body, second=count == 1):
            break
        count += 1
    return count


def _is_header(row: Row, names: Row, body: list[Row], second: bool) -> bool:
    if any(cell.startswith('{"ImportId"') for cell in row.cells):
        return True
    foreign = native = 0
    for place, cell in enumerate(row.cells):
        below = [r.cells[place] for r in body if place < len(r.cells)]
        answers = [answer for answer in below if answer not in MISSING]
        if is_missing_among_numbers(cell) or not answers:
            continue
        kinds = {answer.casefold() for answer in answers}
        if mostly_numbers(answers):
            # An option or an item may be called 1, 2, 3, but then it has no name above it.
            native += 2 * is_number(cell) * any(names.cells[place : place + 1])
            foreign += not is_number(cell)
        elif kinds == {cell.casefold()} and len(answers) < len(below):  # an option to tick
            foreign += second and not any(names.cells[place : place + 1])
        elif len(answers) >= _FEWEST_ANSWERS and len(kinds) <= len(answers) / 2:
            native += cell.casefold() in kinds
            foreign += cell.casefold() not in kinds
    return foreign >= 2 and foreign >= _FOREIGN_SHARE * (foreign + native)


def column_names(header: list[Row]) -> list[str]:
    """The first row's names. Where one spans several columns, the second row names each."""
    names = header[0].cells
    if len(header) == 1:
        return names
    width = max(len(names), len(header[1].cells))
    tops, parts = ([*row.cells, *[""] * (width - len(row.cells))] for row in header[:2])
    times, spanned = Counter(tops), []
    questions: list[str] = []
    for place, (top, part) in enumerate(zip(tops, parts, strict=True)):
        questions.append(top or (questions[-1] if questions else ""))
        runs_on = place + 1 < width and not tops[place + 1] and bool(parts[place + 1])
        spanned.append(bool(part) and (not top or runs_on or times[top] > 1))
    short = [part if spans else top for top, part, spans in zip(tops, parts, spanned, strict=True)]
    times = Counter(short)
    if times["Response"] == 1 and spanned[place := short.index("Response")] and tops[place]:
        short[place] = tops[place]  # a single answer, followed by a column for "Other"
    return [
        _joined(question, name, top) if spans and times[name] > 1 else name
        for question, name, top, spans in zip(questions, short, tops, spanned, strict=True)
    ]


def _joined(question: str, part: str, top: str) -> str:
    return top if top and part == "Response" else f"{question}: {part}"
