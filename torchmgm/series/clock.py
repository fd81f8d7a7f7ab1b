"""Read a column of days or times as numbers."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..common.notices import quoted
from .dates import DAY, calendar_days, days_of, parts_of, read_dates

# A time of day, and then any zone. That is ignored, since the local clock says when it is night.
_CLOCK = (
    r"(?i)(?:^|[ T,]+)(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?:\s*[ap]m\b)?)"
    r"\s*(?:[a-z][a-z_/]*)?\s*(?:[+-]\d\d?(?::?\d\d)?)?(?: \(.*\))?"
)
_NUMBERED = r"^(\D*?)(\d+)(\D*)$"  # such as "wave 3" or "6 months"
_EXCEL_EPOCH = 25_569  # its number for 1 January 1970
_EXCEL_DAYS = (36_526, 51_136)  # the years 2000 to 2039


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
        return Moments(days_of(column.dt.tz_localize(None)), True, [])
    if pd.api.types.is_timedelta64_dtype(column):
        return Moments((column / DAY).to_numpy(float), False, [])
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
    return np.round(days * DAY.total_seconds()).astype("datetime64[s]")


def _as_text(value: object) -> str:
    return value.isoformat() if isinstance(value, datetime.time) else str(value).strip()


def _from_numbers(numbers: np.ndarray) -> Moments:
    """As they are, unless all are dates like 20240331."""
    known = numbers[~np.isnan(numbers)]
    if len(known) and ((known > 1900_00_00) & (known < 2100_00_00) & (known % 1 == 0)).all():
        days = calendar_days(numbers // 1_00_00, numbers // 100 % 100, numbers % 100)
        if np.isnan(days).sum() == len(numbers) - len(known):
            return Moments(days, True, [])
    return Moments(numbers, False, [])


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
        return Moments(np.where(rest == "", days_of(stamps), np.nan), False, [])
    codes, dates = pd.factorize(rest)
    parts = [parts_of(date) for date in dates]
    if any(parts):
        days, notices = read_dates(parts, name)
        return Moments(days[codes] + days_of(stamps), True, notices)
    numbered = texts.str.extract(_NUMBERED)
    if numbered[1].notna().all() and len(numbered[[0, 2]].drop_duplicates()) == 1:
        return Moments(numbered[1].to_numpy(float), False, [])
    quarters = texts.str.extract(r"(?i)^(\d{4})[ -]?Q([1-4])$").to_numpy(float).T
    days = calendar_days(quarters[0], 3 * quarters[1] - 2, np.ones(len(texts)))
    return Moments(days, not np.isnan(days).all(), [])
