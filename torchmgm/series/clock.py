"""Read a column of days or times as numbers."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

_DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp(0)
_CLOCK = re.compile(r"(?i)\d{1,2}:\d\d(:\d\d(\.\d+)?)?\s*([ap]m)?")
_THREE_PARTS = r"^(\d{1,4})[./-](\d{1,2})[./-](\d{1,4})(?:[ T,]+(.+))?$"
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}
_NUMBERED = r"^(\D*?)(\d+)$"  # such as "wave 3"
_LAST_CENTURY = 69  # two-digit years from here on are before 2000, as in POSIX


class Moments(NamedTuple):
    values: np.ndarray  # NaN where missing
    dated: bool  # whether they are days since 1970, with the time of day as the fraction
    notices: list[str]


def read_moments(column: pd.Series, option: str) -> Moments:
    """Numbers, dates, timestamps, times of day, or labels that are ordered or numbered."""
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
        return _from_numbers(numbers)

    codes, distinct = pd.factorize(column)
    texts = pd.Series([_as_text(value) for value in distinct], dtype=object)
    values, dated, notices = _from_texts(texts, column.name)
    if np.isnan(values).any():
        bad = int(np.isnan(values).argmax())
        raise ValueError(
            f"{option} holds {texts[bad]!r} in row {(codes == bad).argmax() + 1}, which is no "
            "number, date or time. Write dates like 2024-03-31, and times like 14:05."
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
    parts = pd.DataFrame({"year": year, "month": month, "day": day.clip(max=99)})
    return _days(pd.to_datetime(parts, errors="coerce"))


def _time_of_day(texts: pd.Series) -> np.ndarray:
    """As a share of the day. A time zone is ignored: the local clock says when it is night."""
    local = texts.str.replace(r"\s*(Z|UTC|[+-]\d\d:?\d\d)$", "", regex=True)
    return _days(pd.to_datetime("1970-01-01 " + local, format="mixed", errors="coerce"))


def _from_texts(texts: pd.Series, name: object) -> Moments:
    if any(map(_CLOCK.fullmatch, texts)):
        return Moments(_time_of_day(texts), False, [])
    parts = texts.str.extract(_THREE_PARTS)
    if parts[0].notna().any():
        days, notices = _dates_in_best_order(parts[[0, 1, 2]].to_numpy(float).T, name)
        return Moments(days + _time_of_day(parts[3].fillna("0:00").astype(str)), True, notices)
    numbered = texts.str.extract(_NUMBERED)
    if numbered[1].notna().all() and numbered[0].nunique() == 1:
        return Moments(numbered[1].to_numpy(float), False, [])
    # Such as "3 March 2024" or "2024-03". Without a number, "May" or "now" would pass.
    with_digits = texts.where(texts.str.contains(r"\d"))
    stamps = pd.to_datetime(with_digits, format="mixed", errors="coerce", utc=True)
    return Moments(_days(stamps.dt.tz_localize(None)), True, [])


def _dates_in_best_order(parts: np.ndarray, name: object) -> tuple[np.ndarray, list[str]]:
    """Of the orders that make the most dates valid, the one that spans the least time."""
    read = {order: _calendar(*parts[[*places]]) for order, places in _ORDERS.items()}
    invalid = {order: np.isnan(days).sum() for order, days in read.items()}
    possible = [order for order in read if invalid[order] == min(invalid.values())]
    best = min(possible, key=lambda order: np.ptp(np.nan_to_num(read[order])))
    guessed = {"day first", "month first"} <= {*possible}
    notice = f"The dates in {name!r} could be day first or month first. They were read {best}."
    return read[best], [notice] * guessed
