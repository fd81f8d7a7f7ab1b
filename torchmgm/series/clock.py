"""Read a column of days or times as numbers."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..common.notices import quoted

_DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp(0)
# A time of day, and then any zone. That is ignored, since the local clock says when it is night.
_CLOCK = (
    r"(?i)(?:^|[ T,]+)(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?:\s*[ap]m\b)?)"
    r"\s*(?:[a-z][a-z_/]*)?\s*(?:[+-]\d\d?(?::?\d\d)?)?(?: \(.*\))?"
)
_MONTHS = "january february march april may june july august september october november december"
_MONTH_OF = {
    name[:letters]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for letters in (3, 4, 9)
}
_FILLER = re.compile(
    r"(?i)\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\b(of|at)\b"
)
_ORDERS = ("dmy", "mdy", "ymd", "dm", "md", "my", "ym")  # of day, month and year
_PART_NAMES = {"d": "day", "m": "month", "y": "year"}
_NUMBERED = r"^(\D*?)(\d+)(\D*)$"  # such as "wave 3" or "6 months"
_EXCEL_EPOCH = 25_569  # its number for 1 January 1970
_EXCEL_DAYS = (36_526, 51_136)  # the years 2000 to 2039
_LAST_CENTURY = 69  # two-digit years from here on are before 2000, as in POSIX


class Moments(NamedTuple):
    values: np.ndarray  # NaN where missing
    dated: bool  # whether they are days since 1970, with the time of day as the fraction
    notices: list[str]


def read_moments(column: pd.Series, option: str, subject: np.ndarray | None = None) -> Moments:
    """Numbers, dates, timestamps, times of day, or labels that are ordered or numbered.

    Other names of waves are ordered as they come within each `subject`, if several share them.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.ordered and not pd.api.types.is_numeric_dtype(column.cat.categories):
            return Moments(np.where(column.isna(), np.nan, column.cat.codes), False, [])
        column = column.astype(object)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    column = column.infer_objects()
    if pd.api.types.is_datetime64_any_dtype(column):
        return Moments(_days(column.dt.tz_localize(None)), True, [])
    if pd.api.types.is_timedelta64_dtype(column):
        return Moments((column / _DAY).to_numpy(float), False, [])
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if (np.isfinite(numbers) | column.isna()).all():
        serial = (numbers > _EXCEL_DAYS[0]) & (numbers < _EXCEL_DAYS[1]) | np.isnan(numbers)
        if subject is not None and serial.all() and (numbers % 1 > 0).any():
            notice = f"{column.name!r} was read as Excel's numbers for dates and times."
            return Moments(numbers - _EXCEL_EPOCH, True, [notice])
        return _from_numbers(numbers)

    codes, distinct = pd.factorize(column)
    texts = pd.Series([_as_text(value) for value in distinct], dtype=object)
    values, dated, notices = _from_texts(texts, column.name)
    shared = (
        subject is not None and subject.max(initial=0) > 0 and 2 < 2 * len(texts) <= len(column)
    )
    if subject is not None and shared and not dated and np.isnan(values).all():
        values = _as_they_come(codes, subject)
        notices = [
            f"The values of {column.name!r} were taken in the order in which they come: "
            f"{quoted(texts[values.argsort()])}. If that is wrong, number them."
        ]
    if np.isnan(values).any():
        bad = int(np.isnan(values).argmax())
        raise ValueError(
            f"{option} holds {texts[bad]!r} in row {(codes == bad).argmax() + 1}, which is no "
            f"number, date or time like the rest of {column.name!r}. Write dates like 2024-03-31, "
            "and times like 14:05."
        )
    return Moments(np.append(values, np.nan)[codes], dated, notices)


def as_dates(days: np.ndarray) -> np.ndarray:
    """The inverse of `read_moments`, to the second."""
    return np.round(days * _DAY.total_seconds()).astype("datetime64[s]")


def _days(stamps: pd.Series) -> np.ndarray:
    return ((stamps - _EPOCH) / _DAY).to_numpy(float, na_value=np.nan)


def _as_text(value: object) -> str:
    return value.isoformat() if isinstance(value, datetime.time) else str(value).strip()


def _from_numbers(numbers: np.ndarray) -> Moments:
    """As they are, unless all are dates like 20240331."""
    known = numbers[~np.isnan(numbers)]
    if len(known) and ((known > 1900_00_00) & (known < 2100_00_00) & (known % 1 == 0)).all():
        days = _calendar(numbers // 1_00_00, numbers // 100 % 100, numbers % 100)
        if np.isnan(days).sum() == len(numbers) - len(known):
            return Moments(days, True, [])
    return Moments(numbers, False, [])


def _calendar(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    year = np.where(year < _LAST_CENTURY, year + 2000, np.where(year < 100, year + 1900, year))
    parts = pd.DataFrame(
        {"year": year.clip(max=9999), "month": month.clip(max=99), "day": day.clip(max=99)}
    )
    return _days(pd.to_datetime(parts, errors="coerce"))


def _as_they_come(codes: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """Each label's rank, by how many others it follows in most subjects that have both."""
    rows = pd.DataFrame({"subject": subject, "code": codes, "row": np.arange(len(codes))})
    first = rows[codes >= 0].pivot_table("row", "subject", "code", aggfunc="min").to_numpy()
    lead = np.array([np.nansum(np.sign(own[:, None] - first), axis=0) for own in first.T])
    return np.sign(lead).sum(1).argsort(kind="stable").argsort().astype(float)


def _from_texts(texts: pd.Series, name: object) -> Moments:
    clock = texts.str.extract(_CLOCK)[0]
    stamps = pd.to_datetime("1970-01-01 " + clock.fillna("0:00"), format="mixed", errors="coerce")
    rest = texts.str.replace(_CLOCK, " ", regex=True).str.strip()
    if (rest == "").any():
        return Moments(np.where(rest == "", _days(stamps), np.nan), False, [])
    codes, dates = pd.factorize(rest)
    parts = [_parts(date) for date in dates]
    if any(parts):
        days, notices = _dates_in_best_order(parts, name)
        return Moments(days[codes] + _days(stamps), True, notices)
    numbered = texts.str.extract(_NUMBERED)
    if numbered[1].notna().all() and len(numbered[[0, 2]].drop_duplicates()) == 1:
        return Moments(numbered[1].to_numpy(float), False, [])
    quarters = texts.str.extract(r"(?i)^(\d{4})[ -]?Q([1-4])$").to_numpy(float).T
    days = _calendar(quarters[0], 3 * quarters[1] - 2, np.ones(len(texts)))
    return Moments(days, not np.isnan(days).all(), [])


def _parts(date: str) -> list[str]:
    """The two or three numbers and names of months in a date. None if it has other words."""
    parts = re.findall(r"\d+|[^\W\d_]+", _FILLER.sub(" ", date).lower())
    if len(parts) == 1 and len(parts[0]) == 8 and parts[0].isdigit():
        return [parts[0][:4], parts[0][4:6], parts[0][6:]]
    known = all(part.isdecimal() or part in _MONTH_OF for part in parts)
    return parts if known and len(parts) in (2, 3) else []


def _in_order(dates: list[list[str]], order: str) -> np.ndarray:
    """The days, with NaN for those that cannot be read in this order."""
    numbers = {part: np.full(len(dates), np.nan if part in order else 1.0) for part in "ymd"}
    for place, parts in enumerate(dates):
        if len(parts) == 3 == len(order) and len(parts[0]) == 4 and parts[0].isdecimal():
            own = "ymd"  # it can be nothing else, whatever the other dates are
        else:
            own = order
        for part, text in zip(own, parts, strict=False) if len(parts) == len(own) else ():
            named = _MONTH_OF.get(text, np.nan) if part == "m" else np.nan
            numbers[part][place] = int(text[:5]) if text.isdecimal() else named
    if "y" not in order:  # the year is one with 29 February if needed, and ends in the longest gap
        numbers["y"] += 3 * ((numbers["m"] == 2) & (numbers["d"] == 29)).any()
        known = np.sort((days := _calendar(*numbers.values()))[~np.isnan(days)])
        if len(known) > 1 and np.diff(known).max() > 2 * (known[0] + 365 - known[-1]):
            numbers["y"] -= days > known[np.diff(known).argmax()]
    return _calendar(*numbers.values())


def _dates_in_best_order(dates: list[list[str]], name: object) -> tuple[np.ndarray, list[str]]:
    """Of the orders that make the most dates valid, that with the most even and shortest steps."""
    read = {order: _in_order(dates, order) for order in _ORDERS}
    invalid = {order: np.isnan(days).sum() for order, days in read.items()}
    possible = [order for order in read if invalid[order] == min(invalid.values())]

    def unevenness(order: str) -> tuple[int, float]:
        gaps = np.diff(np.unique(read[order][~np.isnan(read[order])]))
        return (round(np.log2(gaps.max() / np.median(gaps))), gaps.sum()) if len(gaps) else (0, 0)

    best = min(possible, key=unevenness)
    rivals = [o for o in possible if o != "ymd" and not np.array_equal(read[o], read[best], True)]
    if not rivals or best == "ymd":
        return read[best], []
    ways = " or ".join(f"{_PART_NAMES[order[0]]} first" for order in sorted([best, rivals[0]]))
    ways = "days or years" if best[0] == rivals[0][0] else ways
    chosen = f"{_PART_NAMES[best[0]]} first" + f", then {_PART_NAMES[best[1]]}" * (len(best) == 2)
    return read[best], [f"The dates in {name!r} could be {ways}. They were read {chosen}."]
