"""Choose what of time to hold fixed: trends, waves, the time of day, the weekday and the month.

Each is held if the rows can spare its columns. If they can only just, it is held where some
variable clearly needs it.
"""

import numpy as np

from .baselines import Baselines, polynomials, unexplained_by_own_past
from .short_series import correct_slopes
from .timeline import Timeline

_ROWS_PER_COLUMN = 10  # with so many, holding a column costs next to no power
_MOST_CELLS = 3e7  # of one set of indicators
_DAILY_DEGREE = 6  # follows a morning peak and an afternoon dip
_DEGREES = (2, 3, 5, 8, 12)  # of the trends that are tried after a line
_AKAIKE = 2.0  # the price of a column in deviance, where they are too many for Schwarz's
_YEAR = 365.25
_ROWS_FOR_AKAIKE = 15  # for each subject. With fewer, memory would pass for a subject's trend.
_ROWS_FOR_OWN_TRENDS = 5  # for each subject, so that its mean and its slope leave something
_CLEAR = 3.5  # the z-score of subjects' trends
_LEAST_EXCESS = 0.3  # of an innovation's variance: errors in the slopes make less
_TINY = 1e-9


def with_trends(
    baselines: Baselines, timeline: Timeline, now: np.ndarray, own_past: np.ndarray
) -> tuple[Baselines, list[str]]:
    """`now` and `own_past` are (rows, columns): the values, and each one's value a step before."""
    rows, subjects, notices = len(now), baselines.subject.max() + 1, []
    # Schwarz's price, and more for the chance that one of many variables pays it by luck.
    price = np.log(rows) + np.log(now.shape[1])

    def best(options: list[Baselines], price: float) -> Baselines:
        """The largest that is the best for any variable."""
        scores = [_deviances(option, now, own_past) + price * option.degrees for option in options]
        return options[np.argmin(scores, axis=0).max()]

    def if_needed(sets: list[np.ndarray | None], price: float) -> Baselines:
        spared = [x for x in sets if x is not None and _ROWS_PER_COLUMN * x.shape[1] <= rows]
        return best([baselines, *map(baselines.with_shared, spared)], price)

    baselines = baselines.with_shared(polynomials(timeline.elapsed, 1))
    if timeline.of_day is not None:
        daily = _indicators(timeline.of_day, _ROWS_PER_COLUMN)
        degree = min(_DAILY_DEGREE, rows // (2 * _ROWS_PER_COLUMN) + 1)
        baselines = baselines.with_shared(
            polynomials(timeline.of_day, degree) if daily is None else daily
        )
    if subjects > 1:
        wave = min(timeline.clock, timeline.elapsed, key=lambda own: len(np.unique(own.round(6))))
        waves = _indicators(wave, 2)
        if waves is not None:
            held = baselines.with_shared(waves)
            if timeline.of_day is not None:  # days, which matter as seldom as weekdays do
                baselines = best([baselines, held], price / 2)
            elif _ROWS_PER_COLUMN * waves.shape[1] <= rows:
                baselines = held
            else:
                baselines = best([baselines, held], _AKAIKE * rows / (rows - held.degrees + 1))
        elif 2 * len(np.unique(wave.round(6))) <= rows:
            notices.append(
                "The waves are too many to hold a mean for each. If events move all subjects at "
                "once, subtract each wave's mean first, or they will make false arrows."
            )

    if timeline.day is not None and timeline.dated and np.ptp(timeline.day) > _YEAR:
        angles = 2 * np.pi * timeline.day[:, None] / _YEAR * [1, 2]
        months = timeline.day.astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12
        cycles = np.hstack([np.sin(angles), np.cos(angles)])
        baselines = if_needed([cycles], price / 2)
        baselines = if_needed([np.eye(12)[months]], price / 2)
    baselines = if_needed([polynomials(timeline.elapsed, degree) for degree in _DEGREES], price)
    if timeline.day is not None:
        baselines = if_needed([_indicators(timeline.day % 7, _ROWS_PER_COLUMN)], price / 2)

    if 1 < subjects < rows:
        sloped = baselines.with_own_slopes(timeline.elapsed)
        if rows >= _ROWS_FOR_AKAIKE * subjects:
            baselines = best([baselines, sloped], _AKAIKE)
        elif _trends_differ(baselines, sloped, timeline, now, own_past):
            if rows >= _ROWS_FOR_OWN_TRENDS * subjects:
                return sloped, notices
            notices.append(
                "The subjects' trends differ, and the waves are too few to remove them. Variables "
                "that rise or fall together in a subject may get false arrows."
            )
    return baselines, notices


def _trends_differ(
    baselines: Baselines, sloped: Baselines, timeline: Timeline, now: np.ndarray, past: np.ndarray
) -> bool:
    """Whether the innovations vary more along each subject's line than in its other directions."""
    subject, rows = baselines.subject, np.bincount(baselines.subject)
    if (rows > 2).sum() < _ROWS_PER_COLUMN or len(now) < _ROWS_PER_COLUMN * now.shape[1]:
        return False
    # The slopes are those beside the trends. Without them, they would pass trends off as memory.
    now_left, past_left = sloped.removed_from(now), sloped.removed_from(past)
    correction = correct_slopes(now_left, past_left, sloped, timeline.previous)
    slopes = np.linalg.lstsq(past_left, now_left, rcond=None)[0] + correction.shift
    innovations = baselines.removed_from(now - past @ slopes)
    innovations /= innovations.std(0).clip(min=_TINY)
    along = np.square([np.bincount(subject, sloped.own[:, -1] * x) for x in innovations.T]).sum(0)
    total = np.bincount(subject, np.square(innovations).sum(1))
    excess = (along - total / (rows - 1).clip(min=1))[rows > 2]
    least = max(_CLEAR * excess.std() / np.sqrt(len(excess)), _LEAST_EXCESS * now.shape[1])
    return correction.converged and bool(excess.mean() > least)


def _indicators(values: np.ndarray, rows_each: float) -> np.ndarray | None:
    """One for each value, if they have so many rows on average."""
    distinct, place = np.unique(values.round(6), return_inverse=True)
    few = len(distinct) <= min(len(values) / rows_each, _MOST_CELLS / len(values))
    return np.eye(len(distinct))[place] if few else None


def _deviances(baselines: Baselines, now: np.ndarray, own_past: np.ndarray) -> np.ndarray:
    return len(now) * np.log(unexplained_by_own_past(baselines, now, own_past).clip(min=_TINY))
