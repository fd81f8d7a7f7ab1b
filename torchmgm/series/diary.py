"""Put the rows of a diary or a panel in time, as people really store them."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..common.notices import count, quoted
from .clock import read_moments
from .layers import steady_columns
from .timeline import SameTime, Timeline

_AT_A_WAVE = re.compile(r"(?i)(.+)[_. ](?:t|w|wave|time|visit)[_. ]?(\d+)")
_ONE_WAY = 0.9  # of a column's steps, for it to run forwards or backwards
_MOST_TELLING = 20  # values of a column that tells periods apart. With more, it is an answer.

# The columns of the subject, the day and the time, each or None, and then those of any bursts.
Roles = Sequence[Hashable]


def timeline_of(frame: pd.DataFrame, roles: Roles, step: float | None = None) -> Timeline:
    """The rows' places in time. Exact copies of a row get none."""
    subject, day, time, *bursts = (None if name is None else frame[name] for name in roles)
    notices, dating = [], None
    if time is None:
        dating = _backward_dates(frame, subject, day)
    elif (copies := frame.duplicated().to_numpy() & time.notna().to_numpy()).any():
        subject = (pd.Series(0, frame.index) if subject is None else subject).mask(copies)
        notices.append(f"Left out {count(copies.sum(), 'exact copy', 'exact copies')} of a row.")
    if dating is not None:
        notices.append(
            f"{dating!r} runs backwards, so the rows were read from the last to the first."
        )
    periods = [column for column in bursts if column is not None]
    try:
        timeline = Timeline.of(len(frame), subject, day, time, step, periods, dating is not None)
    except SameTime as error:
        raise _same_time(frame, roles, *error.args[0]) from None
    unplaced = int(frame[[name for name in roles if name is not None]].isna().any(axis=1).sum())
    notices += [f"Left out {count(unplaced, 'row')} with no subject, day or time."] * bool(unplaced)
    return replace(timeline, notices=[*notices, *timeline.notices])


def answered(frame: pd.DataFrame, timeline: Timeline) -> tuple[pd.DataFrame, np.ndarray]:
    """The answers, and the rows that were missed.

    What was asked once of a subject, or once a day, is copied to its other rows.
    """
    frame, moving = frame.copy(), np.ones(frame.shape[1], bool)
    units = [timeline.subject]
    if timeline.day is not None:
        days = np.unique(np.c_[timeline.subject, timeline.day], axis=0, return_inverse=True)[
            1
        ].ravel()
        if 2 * days.max() < len(days):  # several rows a day
            units.append(np.where(timeline.subject < 0, -1, days))
    for unit in units:
        steady = steady_columns(frame, unit) & moving
        for name in frame.columns[steady]:
            frame[name] = frame[name].groupby(unit).transform("first")
        moving &= ~steady
    # A phone logs its status and its sensors even when nobody answers. Those have few gaps.
    gaps = frame.loc[:, moving].isna().to_numpy()
    items = 2 * gaps.sum(0) >= gaps.sum(0).max(initial=0)
    if items.sum() <= len(items) / 2:
        items[:] = True
    return frame, gaps[:, items].all(1) & moving.any() & (timeline.subject >= 0)


def refuse_wide_panel(frame: pd.DataFrame, roles: Roles) -> None:
    """Raise ValueError if each row is a subject, with a column for each item at each wave."""
    subject, day, time, *_ = roles
    if (
        day is not None
        or time is not None
        or (subject is not None and not frame[subject].is_unique)
    ):
        return
    matches = [match for name in frame.columns if (match := _AT_A_WAVE.fullmatch(str(name)))]
    waves = Counter(match[1] for match in matches)
    repeated = [match[0] for match in matches if waves[match[1]] > 1]
    if sum(times > 1 for times in waves.values()) > 1 and 2 * len(repeated) >= frame.shape[1]:
        raise ValueError(
            f"The table is wide: it has a column for each item at each wave, such as "
            f"{quoted(repeated, 3)}. Reshape it to a row for each subject and wave, with pandas' "
            "wide_to_long or tidyr's pivot_longer, and name those columns (--subject, --time)."
        )


def _backward_dates(
    frame: pd.DataFrame, subject: pd.Series | None, day: pd.Series | None
) -> Hashable | None:
    """The name of `day`, or else of any column of dates, if it falls from row to row."""
    who = np.zeros(len(frame), int) if subject is None else pd.factorize(subject)[0]
    others = [column for _, column in frame.items() if column.dtype.kind in "MO"]
    for column in others if day is None else [day]:
        try:
            moments = read_moments(column, "")
        except ValueError:
            continue
        moves = np.sign(pd.Series(moments.values).groupby(who).diff().fillna(0))
        if (moments.dated or day is not None) and (moves < 0).sum() > _ONE_WAY * moves.abs().sum():
            return column.name
    return None


def _same_time(frame: pd.DataFrame, roles: Roles, one: int, other: int) -> ValueError:
    keys = [name for name in roles if name is not None]
    rows = frame.drop_duplicates().dropna(subset=keys)
    repeats = int(rows.duplicated(keys).sum())
    telling = [
        name
        for name in frame.columns.drop(keys)
        if rows[name].nunique() <= min(_MOST_TELLING, repeats)
        and not rows.duplicated([*keys, name]).any()
    ]
    advice = (
        "Remove one of them"
        if repeats <= 1
        else f"In all, {repeats:,} rows repeat a time. Remove those"
    )
    if telling:
        name = min(telling, key=lambda name: rows[name].nunique())
        both = [name, *roles[3:], *[roles[1]] * (roles[1] is not None)]
        advice = (
            f"In all, {repeats:,} rows repeat a time, and {name!r} tells them apart. If it is a "
            f"period of the study, give it before the day: --day {','.join(map(str, both))} "
            f"(day={both})"
        ) + ". If it is the person, it is --subject" * (roles[0] is None)
    elif None in roles:
        advice += ", or name the columns that tell them apart (--subject, --day, --time)"
    named = ", ".join(f"{name} {frame[name].iloc[one]}" for name in keys)
    return ValueError(f"Rows {one + 1} and {other + 1} have the same time: {named}. {advice}.")
