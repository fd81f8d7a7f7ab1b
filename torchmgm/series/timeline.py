"""Which row directly follows which."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..common.notices import count
from .clock import Moments, read_moments

LONGEST_STEP = 1.5  # usual steps: halfway to the gap that one missed measurement leaves
_USUAL_SHARE = 0.1  # of all gaps, for the shortest that is so common to be the schedule's step
_LEAST_NIGHT = 5 / 24  # of a day, in which nobody is ever measured
_NEW_YEAR_GAP = 7  # days without a row, at most, between the last day number and the first


@dataclass(frozen=True)
class Timeline:
    """Arrays have an entry for each row. A row with no subject, day or time has the subject −1."""

    subject: np.ndarray  # numbered from 0
    order: np.ndarray  # the rows by subject, and then in time
    previous: np.ndarray  # the row that each directly follows, or −1
    elapsed: np.ndarray  # since the subject's first row
    day: np.ndarray | None  # a whole number
    of_day: np.ndarray | None  # the time within the day, in the column's own units
    step: float  # the usual time from one row to the next
    notices: list[str]

    @classmethod
    def of(
        cls,
        rows: int,
        subject: pd.Series | None,
        day: pd.Series | None,
        time: pd.Series | None,
        step: float | None = None,
    ) -> "Timeline":
        """Without a `time`, rows are in order. The usual `step` is found unless it is given."""
        who = np.zeros(rows, int) if subject is None else pd.factorize(subject)[0]
        days, times = (
            None if column is None else _read(column, option, who)
            for column, option in ((day, "day (--day)"), (time, "time (--time)"))
        )
        notices = [notice for read in (days, times) if read for notice in read.notices]
        for read in filter(None, (days, times)):
            who = np.where(np.isnan(read.values), -1, who)
        if lost := int(np.sum(who < 0)):
            notices.append(f"Left out {count(lost, 'row')} with no subject, day or time.")
        if days and not times:
            # A column of timestamps, or of days with a row each, says when as well.
            pairs = pd.DataFrame({"who": who, "day": days.values})[who >= 0]
            if pairs.duplicated().mean() < 0.5:
                days, times = None, days

        when = np.nan_to_num(times.values) if times else _row_numbers(who)
        dated = bool(times and times.dated)
        night = np.floor(np.nan_to_num(days.values)) if days else None
        if night is None and dated:
            night = _days_between_nights(when, who)
        block = np.zeros(rows) if night is None else night
        order = np.lexsort((when, block, who))
        before, after = order[:-1], order[1:]
        together = (who[before] == who[after]) & (block[before] == block[after]) & (who[after] >= 0)
        gaps = np.diff(when[order])
        if (repeated := np.flatnonzero(together & (gaps == 0))).size:
            raise _repeat(before[repeated[0]], after[repeated[0]], subject, day, time)
        if step is None:
            step, uneven = _usual_step(gaps[together])
            notices += [_uneven_notice(step, dated)] * uneven
        previous = np.full(rows, -1)
        follows = together & (gaps <= LONGEST_STEP * step)
        previous[after[follows]] = before[follows]

        of_day = when % 1 if dated else None
        if night is not None and not dated:
            of_day = when if times else _row_numbers(who, night)
        clock = when if dated or night is None else night
        elapsed = clock - pd.Series(clock).groupby(who).transform("min").to_numpy()
        calendar = np.floor(when) if dated and night is None else night
        return cls(who, order, previous, elapsed, calendar, of_day, step, notices)

    def take(self, rows: np.ndarray) -> "Timeline":
        """Of some of the rows. One that is left out leaves a gap."""
        place = np.full(len(self.subject) + 1, -1)
        place[rows] = np.arange(len(rows))
        order = place[self.order]
        return replace(
            self,
            subject=np.unique(self.subject[rows], return_inverse=True)[1],
            order=order[order >= 0],
            previous=place[self.previous[rows]],
            elapsed=self.elapsed[rows],
            day=None if self.day is None else self.day[rows],
            of_day=None if self.of_day is None else self.of_day[rows],
        )

    def earlier(self, lags: int) -> np.ndarray:
        """(lags, rows): the row that is so many steps before each, or −1."""
        previous, found = np.append(self.previous, -1), [self.previous]
        for _ in range(1, lags):
            found.append(previous[found[-1]])
        return np.array(found)


def _row_numbers(*keys: np.ndarray) -> np.ndarray:
    return pd.Series(keys[0]).groupby([*keys]).cumcount().to_numpy(float)


def _read(column: pd.Series, option: str, who: np.ndarray) -> Moments:
    """The moments, where a day of the year that starts again at New Year is counted on."""
    moments = read_moments(column, option)
    values = moments.values.copy()
    known = values[~np.isnan(values)]
    if not len(known) or known.min() < 0 or (known % 1).any():
        return moments
    if not 365 - _NEW_YEAR_GAP <= known.max() <= 366:
        return moments
    year, restarted = max(known.max(), 365), False
    for own in pd.Series(values).dropna().groupby(who[~np.isnan(values)]).groups.values():
        days = np.unique(values[own])
        gaps = np.diff(days)
        # The longest break would be a month or more, where New Year would be none.
        if days[0] + year - days[-1] <= _NEW_YEAR_GAP and gaps.max(initial=0) > 4 * _NEW_YEAR_GAP:
            values[own] += year * (values[own] <= days[gaps.argmax()])
            restarted = True
    notice = f"{column.name!r} was read as the day of the year, which starts again at New Year."
    return Moments(values, False, [notice] * restarted)


def _days_between_nights(stamps: np.ndarray, who: np.ndarray) -> np.ndarray | None:
    """Each timestamp's day, which ends in the quietest hours. None if there are no nights."""
    of_day = np.sort(stamps[who >= 0] % 1)
    quiet = np.diff(of_day, append=of_day[:1] + 1)
    if not len(quiet) or quiet.max() < _LEAST_NIGHT:
        return None
    # Of two quiet stretches, as with a morning and an evening row, the night is nearest to 3:00.
    middles = (of_day + quiet / 2)[quiet >= _LEAST_NIGHT] % 1
    days = np.floor(stamps - middles[np.cos(2 * np.pi * (middles - 3 / 24)).argmax()])
    repeats = pd.DataFrame({"who": who, "day": days})[who >= 0].duplicated()
    return days if repeats.mean() > _USUAL_SHARE else None  # or else there is one row a day


def _usual_step(gaps: np.ndarray) -> tuple[float, bool]:
    """The step, and whether the gaps are uneven: not all multiples of it."""
    if not len(gaps):
        return 1.0, False
    median = float(np.median(gaps))
    # Timestamps in days are exact only to some millionths of a short step.
    lengths, times = np.unique(np.round(gaps / median, 3), return_counts=True)
    common = lengths[times >= _USUAL_SHARE * len(gaps)] * median
    for step in common[:1]:
        if np.allclose(gaps / step, np.round(gaps / step).clip(min=1), rtol=0.01):
            return float(step), False
    return median, True


def _uneven_notice(step: float, dated: bool) -> str:
    def shown(length: float) -> str:
        if not dated:
            return f"{length:.3g}"
        unit = "days" if step >= 1 else "minutes"
        return f"{length * (1 if step >= 1 else 24 * 60):.3g} {unit}"

    return (
        f"The times are uneven, with a median step of {shown(step)}. A row follows the one before "
        f"it if they are at most {shown(LONGEST_STEP * step)} apart, and all such steps "
        "count alike."
    )


def _repeat(one: int, other: int, *roles: pd.Series | None) -> ValueError:
    named = [f"{role.name} {role.iloc[one]}" for role in roles if role is not None]
    advice = "Remove one of them"
    if roles[0] is None or roles[1] is None or roles[2] is None:
        advice += ", or name the columns that tell them apart (--subject, --day, --time)"
    first, second = sorted((one + 1, other + 1))
    return ValueError(
        f"Rows {first} and {second} have the same time: {', '.join(named)}. {advice}."
    )
