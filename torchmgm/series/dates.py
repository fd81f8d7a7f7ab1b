"""Read dates that were written as text, in whichever order of day, month and year they have."""

import re

import numpy as np
import pandas as pd

DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp(0)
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
_LAST_CENTURY = 69  # two-digit years from here on are before 2000, as in POSIX


def days_of(stamps: pd.Series) -> np.ndarray:
    """Since 1970."""
    return ((stamps - _EPOCH) / DAY).to_numpy(float, na_value=np.nan)


def calendar_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    year = np.where(year < _LAST_CENTURY, year + 2000, np.where(year < 100, year + 1900, year))
    parts = pd.DataFrame(
        {"year": year.clip(max=9999), "month": month.clip(max=99), "day": day.clip(max=99)}
    )
    return days_of(pd.to_datetime(parts, errors="coerce"))


def parts_of(date: str) -> list[str]:
    """The two or three numbers and names of months in a date. Empty if it has other words."""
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
        known = np.sort((days := calendar_days(*numbers.values()))[~np.isnan(days)])
        if len(known) > 1 and np.diff(known).max() > 2 * (known[0] + 365 - known[-1]):
            numbers["y"] -= days > known[np.diff(known).argmax()]
    return calendar_days(*numbers.values())


def read_dates(dates: list[list[str]], name: object) -> tuple[np.ndarray, list[str]]:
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
