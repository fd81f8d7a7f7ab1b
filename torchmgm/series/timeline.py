"""Which row directly follows which."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .clock import Moments, read_moments
from .steps import LONGEST_STEP, USUAL_SHARE, find_step, own_steps

_LEAST_NIGHT = 5 / 24  # of a day, in which nobody is ever measured
_NEW_YEAR_GAP = 7  # days without a row, at most, between the last day number and the first


class SameTime(ValueError):
    """Rows of one subject have the same time. Its argument is the first two."""


@dataclass(frozen=True)
class Timeline:
    """Arrays have an entry for each row. A row with no subject, day or time has the subject −1."""

    subject: np.ndarray  # numbered from 0
    order: np.ndarray  # the rows by subject, and then in time
    previous: np.ndarray  # the row that each directly follows, or −1
    clock: np.ndarray  # the day, or else the time, as all subjects share it
    elapsed: np.ndarray  # since the subject's first row
    burst: np.ndarray  # the period of a study whose days start again, from 0
    dated: bool  # whether `day` counts from 1970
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
        bursts: Sequence[pd.Series] = (),
        backwards: bool = False,
    ) -> "Timeline":
        """Without a `time`, rows are in order, or else `backwards`.

        The usual `step` is found unless it is given. Days start again in each of the `bursts`.
        """
        who = np.zeros(rows, int) if subject is None else pd.factorize(subject)[0]
        days, times = (
            None if column is None else _read(column, option, who)
            for column, option in ((day, "day (--day)"), (time, "time (--time)"))
        )
        notices = [notice for read in (days, times) if read for notice in read.notices]
        for read in filter(None, (days, times)):
            who = np.where(np.isnan(read.values), -1, who)
        burst = np.zeros(rows, int)
        for column in bursts:
            codes = pd.factorize(_read(column, "day (--day)", who).values, sort=True)[0]
            who, burst = np.where(codes < 0, -1, who), burst * (codes.max() + 1) + codes.clip(min=0)
        if days and bursts:  # whole weeks apart, so that the weekdays stay
            apart = 7 * (np.ptp(days.values[~np.isnan(days.values)]) // 7 + 2)
            days = days._replace(values=days.values + burst * apart * (not days.dated))
        if days and not times:
            # A column of timestamps, or of days with a row each, says when as well.
            pairs = pd.DataFrame({"who": who, "day": days.values})[who >= 0]
            if pairs.duplicated().mean() < 0.5:
                days, times = None, days

        when = np.nan_to_num(times.values) if times else _row_numbers(backwards, who)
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
            raise SameTime(sorted((before[repeated[0]], after[repeated[0]])))
        if step is None:
            step, found = find_step(gaps[together], when[(who >= 0) & (night is None)], dated)
            notices += found
        steps = np.full(len(gaps), step)
        if np.isnan(step):
            gaps, steps = (
                np.diff(np.unique(when[who >= 0]).searchsorted(when[order])),
                np.ones(len(gaps)),
            )
        elif dated:
            steps[together], found = own_steps(gaps[together], who[after[together]], step)
            notices += found
        previous = np.full(rows, -1)
        follows = together & (gaps <= LONGEST_STEP * steps)
        previous[after[follows]] = before[follows]

        of_day = when % 1 if dated else None
        if night is not None and not dated:
            of_day = when if times else _row_numbers(backwards, who, night)
        clock = when if dated or night is None else night
        elapsed = clock - pd.Series(clock).groupby(who).transform("min").to_numpy()
        calendar = np.floor(when) if dated and night is None else night
        dated = days.dated if days else dated
        return cls(
            who, order, previous, clock, elapsed, burst, dated, calendar, of_day, step, notices
        )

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
            clock=self.clock[rows],
            elapsed=self.elapsed[rows],
            burst=self.burst[rows],
            day=None if self.day is None else self.day[rows],
            of_day=None if self.of_day is None else self.of_day[rows],
        )

    def earlier(self, lags: int) -> np.ndarray:
        """(lags, rows): the row that is so many steps before each, or −1."""
        previous, found = np.append(self.previous, -1), [self.previous]
        for _ in range(1, lags):
            found.append(previous[found[-1]])
        return np.array(found)


def _row_numbers(backwards: bool, *keys: np.ndarray) -> np.ndarray:
    return pd.Series(keys[0]).groupby([*keys]).cumcount(ascending=not backwards).to_numpy(float)


def _read(column: pd.Series, option: str, who: np.ndarray) -> Moments:
    """The moments, where a day of the year that starts again at New Year is counted on."""
    moments = read_moments(column, option, who)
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
    return days if repeats.mean() > USUAL_SHARE else None  # or else there is one row a day
