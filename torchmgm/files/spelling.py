"""How people spell numbers and missing values."""

import math
import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from .values import has_stray_words

MISSING = frozenset(
    ["", "?", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>"]
    + ["#N/A", "#NA", "#NV", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!"]
)
# Among words these can be real answers, so they are missing only among numbers.
_MISSING_NUMBERS = {spelling.lower() for spelling in MISSING} | {"-", "--", "–", "—", "n.a."}

_INVISIBLE = re.compile("[\ufeff\u200b]")
_UNITS = re.compile(r"^([+-]?)[$€£¥]\s?|\s?[%$€£¥]$")
_GAPS = " '’\u00a0\u202f\u2009"
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[{other}{_GAPS}]\d{{3}})+|(?:,\d\d)+{other}\d{{3}}))"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|[+-]?inf(?:inity)?",
        re.I | re.A,
    )
    for mark, other in (".,", ",.")
}


def tidy(cell: str) -> str:
    """A cell without outer spaces and invisible marks."""
    return _INVISIBLE.sub("", cell).strip()


def parse_number(cell: str, decimal: str) -> float:
    """The number that a tidy `cell` spells with this decimal mark, or NaN."""
    cell = _UNITS.sub(r"\1", cell.replace("−", "-"))
    if not _NUMBERS[decimal].fullmatch(cell):
        return math.nan
    return float(re.sub(f"[{_GAPS}{',' if decimal == '.' else '.'}]", "", cell).replace(",", "."))


def is_number(cell: str) -> bool:
    return any(not math.isnan(parse_number(cell, mark)) for mark in ".,")


def decimal_mark(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The mark that most cells demand, if any does, and a cell like 1,234 that suits both."""
    votes, doubtful, words, numbers = {".": 0, ",": 0}, None, 0, 0
    for cell in cells:
        dot, comma = (parse_number(cell, mark) for mark in ".,")
        if math.isnan(dot) and math.isnan(comma):
            words += cell not in MISSING
            continue
        numbers += 1
        if math.isnan(dot) or math.isnan(comma):
            votes["," if math.isnan(dot) else "."] += 1
        elif dot != comma:
            doubtful = doubtful or cell
    if words >= numbers:
        return None, None
    return (max(votes, key=votes.__getitem__) if any(votes.values()) else None), doubtful


def interpret(cells: pd.Series, decimal: str, missing: Collection[str]) -> tuple[np.ndarray, str]:
    """A column of text as numbers if it spells them, and any % or currency sign that was dropped.

    Numbers with a few words among them come back mixed, so that the fit can name the words.
    """
    codes, values = pd.factorize(cells)
    text = np.array([*(tidy(str(value)) for value in values), ""], object)
    absent = np.array([cell in missing for cell in text])
    numbers = np.array([parse_number(cell, decimal) for cell in text])
    absent |= np.isin(numbers, [parse_number(cell, decimal) for cell in missing])
    numbers[absent] = np.nan
    no_number = absent | [cell.lower() in _MISSING_NUMBERS for cell in text]
    parsed = ~np.isnan(numbers)
    units = {match[0].strip("+- ") if (match := _UNITS.search(c)) else "" for c in text[parsed]}
    if len(units) > 1:  # 5% among plain numbers, or $ among €, is not one scale
        parsed &= [not _UNITS.search(cell) for cell in text]
        numbers[~parsed] = np.nan
    if (parsed | no_number).all() and (parsed.any() or absent.all()):
        whole = parsed[codes].all() and (np.abs(numbers[parsed]) < 2**53).all()
        whole = whole and not (numbers[parsed] % 1).any()
        return numbers[codes].astype(int if whole else float), "".join(units)
    if has_stray_words(numbers[codes], ~no_number[codes]):
        text[parsed], absent = numbers[parsed], no_number
    text[absent] = np.nan
    return text[codes], ""
