"""How people spell numbers, units and missing values."""

import math
import re
from collections.abc import Collection, Iterable

import numpy as np

from .values import FEW_VALUES, has_stray_words, narrow_letters

MISSING = frozenset(
    ["", "?", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>"]
    + ["#N/A", "#NA", "#NV", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!"]
)
# Among words these can be real answers, so they are missing only among numbers.
_MISSING_NUMBERS = {spelling.lower() for spelling in MISSING} | {"-", "--", "–", "—", "n.a."}

_INVISIBLE = re.compile("[\ufeff\u200b]")
_CURRENCY = (
    r"(?:[A-Z]{0,2}[$€£¥￥₹₩₽₪₺₫₱₴₦฿¢]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|kr\.?)"
)
_UNIT = r"(?:[^\W\d_]|[%‰°'\"/$€£¥￥₹₩₽₪₺₫₱₴₦฿¢℃℉])(?:[^\W\d_]|[/°.·]|\^?[23]){0,11}"
_WITH_UNIT = re.compile(
    rf"([+-]?)(?:({_CURRENCY})\s?)?([+-]?[\d.,](?:[\d.,'’\s]*\d)?)(?:\s?({_UNIT}))?"
)
# A column of few values is read as numbers only with one of these, since "1a" and "2a" are levels.
_USUAL_UNIT = re.compile(
    rf"{_CURRENCY}|[%‰℃℉]|°[cf]?|mmhg|bpm|kcal|lbs?|oz|in|ft|mi|mph|min|sec|hrs?|yrs?"
    r"|([kcmdµμun]?(g|m|l|mol|hz|pa|iu)[²³23]?|m?s|h)(/\w+)?|(year|month|week|day|hour)s?",
    re.I,
)
_CELLS_TRIED = 200  # a column with no number among this many different cells is one of words
_GAPS = " '’\u00a0\u202f\u2009"
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[{other}{_GAPS}]\d{{3}})+|(?:,\d\d)+{other}\d{{3}}))"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|[+-]?inf(?:inity)?",
        re.I | re.A,
    )
    for mark, other in (".,", ",.")
}
_GROUPING = {mark: dict.fromkeys(map(ord, _GAPS + other)) for mark, other in (".,", ",.")}


def tidy(cell: str) -> str:
    """A cell without outer spaces and invisible marks."""
    return (cell if cell.isascii() else _INVISIBLE.sub("", cell)).strip()


def split_unit(cell: str) -> tuple[str, str]:
    """'70.1 kg' as ('70.1', 'kg'), and '-$5' as ('-5', '$'). Any other cell has the unit ''."""
    if not cell.isascii():
        cell = narrow_letters(cell).replace("−", "-")
    found = None if cell[-1:].isdigit() and cell[:1].isdigit() else _WITH_UNIT.fullmatch(cell)
    if not found:
        return cell, ""
    return found[1] + found[3], " ".join(filter(None, [found[2], found[4]]))


def unit_key(unit: str) -> str:
    """What 'Years' and 'year' have in common."""
    unit = unit.casefold().rstrip(".")
    return unit.removesuffix("s") if len(unit) > 2 else unit


def _plain_number(cell: str, decimal: str) -> float:
    if not _NUMBERS[decimal].fullmatch(cell):
        return math.nan
    return float(cell.translate(_GROUPING[decimal]).replace(",", "."))


def parse_number(cell: str, decimal: str) -> float:
    """The number that a tidy `cell` spells with this decimal mark and any usual unit, or NaN."""
    digits, unit = split_unit(cell)
    return _plain_number(digits, decimal) if not unit or _USUAL_UNIT.fullmatch(unit) else math.nan


def is_number(cell: str) -> bool:
    return not math.isnan(parse_number(cell, ".")) or not math.isnan(parse_number(cell, ","))


def is_missing_among_numbers(cell: str) -> bool:
    return cell.lower() in _MISSING_NUMBERS


def decimal_mark(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The mark that most cells demand, if any does, and a cell like 1,234 that suits both."""
    votes, doubtful, words, numbers = {".": 0, ",": 0}, None, 0, 0
    for cell in cells:
        digits = split_unit(cell)[0]
        dot = _plain_number(digits, ".")
        comma = _plain_number(digits, ",")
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


def interpret(
    codes: np.ndarray, values: np.ndarray, decimal: str, missing: Collection[str]
) -> tuple[np.ndarray, str]:
    """The cells `values[codes]` as numbers if they spell them, and any unit that was dropped.

    Numbers with a few words among them come back mixed, so that the fit can name the words.
    """
    text = np.array([*(tidy(str(value)) for value in values), ""], object)
    absent = np.array([cell in missing for cell in text])
    absent[:-1] |= np.bincount(codes[codes >= 0], minlength=len(values)) == 0  # only in margins
    numbers, unit = _numbers_of(text, absent, decimal)
    absent |= np.isin(numbers, [parse_number(cell, decimal) for cell in missing])
    numbers[absent] = np.nan
    no_number = absent | [is_missing_among_numbers(cell) for cell in text]
    parsed = ~np.isnan(numbers)
    if (parsed | no_number).all() and (parsed.any() or absent.all()):
        whole = parsed[codes].all() and (np.abs(numbers[parsed]) < 2**53).all()
        whole = whole and not (numbers[parsed] % 1).any()
        return numbers[codes].astype(int if whole else float), unit
    if has_stray_words(numbers[codes], ~no_number[codes]):
        text[parsed], absent = numbers[parsed], no_number
    text[absent] = np.nan
    return text[codes], ""


def _numbers_of(text: np.ndarray, absent: np.ndarray, decimal: str) -> tuple[np.ndarray, str]:
    """What each of the distinct cells `text` spells, and the one unit of all those numbers."""

    def spelled(cells: Iterable[str]) -> list[tuple[float, str]]:
        return [(_plain_number(digits, decimal), unit) for digits, unit in map(split_unit, cells)]

    numbers = np.full(len(text), np.nan)
    if all(math.isnan(number) for number, _ in spelled(text[~absent][:_CELLS_TRIED])):
        return numbers, ""
    found, units = map(np.array, zip(*spelled(text), strict=True))
    real = ~np.isnan(found) & ~absent
    kinds = {unit_key(unit) for unit in set(units[real])}
    unit = str(units[real][0])
    # 5% among plain numbers, or kg among lb, is not one scale. Such cells stay as they are.
    many = real.sum() > FEW_VALUES and len(unit) > 1
    if len(kinds) > 1 or not (many or _USUAL_UNIT.fullmatch(unit)):
        return np.where(units == "", found, np.nan), ""
    return found, unit
