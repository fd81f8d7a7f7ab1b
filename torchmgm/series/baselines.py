"""What a variable would be without its dynamics: its subject's mean, a trend, the time of day.

All of these are projected out of the rows and of their lags alike, which gives the slopes of a
regression that holds them (Frisch, Waugh and Lovell).
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.sparse import csr_array

from .timeline import Timeline

_MOST_OCCASIONS = 24  # waves, or times of day, that get a mean each
_ROWS_PER_COLUMN = 10  # that a baseline must leave
_DAILY_DEGREE = 6  # follows a morning peak and an afternoon dip
_DEGREES = (2, 3, 5, 8, 12)  # of the trends that are tried after a line
_ROWS_FOR_OWN_TRENDS = 15  # for each subject, on average
_OWN_TRENDS_PRICE = 2.0  # for each slope, in deviance: Akaike's. They are too many for Schwarz's.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Baselines:
    """Orthonormal columns over the rows that have a lag."""

    subject: np.ndarray  # (rows,)
    own: np.ndarray  # (rows, 1 or 2): a mean and a slope, which stand for a column per subject
    shared: np.ndarray  # (rows, columns)

    @classmethod
    def of_means(cls, subject: np.ndarray) -> "Baselines":
        subject = np.unique(subject, return_inverse=True)[1]
        own = 1 / np.sqrt(np.bincount(subject))[subject, None]
        return cls(subject, own, np.zeros((len(subject), 0)))

    @property
    def degrees(self) -> float:
        """How many columns they amount to."""
        return float(np.square(self.own).sum() + self.shared.shape[1])

    def removed_from(self, values: np.ndarray) -> np.ndarray:
        """The residuals of `values` (rows, columns)."""
        rows = np.arange(len(values))
        for column in self.own.T:
            by_subject = csr_array((column, (rows, self.subject)))
            values = values - by_subject @ (by_subject.T @ values)
        return values - self.shared @ (self.shared.T @ values)

    def with_shared(self, columns: np.ndarray) -> "Baselines":
        new = orthonormal(self.removed_from(columns))
        return replace(self, shared=np.hstack([self.shared, new]))

    def with_own_slopes(self, elapsed: np.ndarray) -> "Baselines":
        centred = Baselines.of_means(self.subject).removed_from(elapsed[:, None])[:, 0]
        lengths = np.sqrt(np.bincount(self.subject, np.square(centred)))[self.subject]
        slope = np.divide(centred, lengths, np.zeros_like(centred), where=lengths > _ROUNDING)
        own = np.column_stack([self.own[:, 0], slope])
        return Baselines(self.subject, own, self.shared[:, :0]).with_shared(self.shared)

    def overlap(self, rows: np.ndarray, others: np.ndarray) -> float:
        """The sum of the projection's entries at pairs of rows that are of one subject."""
        return float(sum((x[rows] * x[others]).sum() for x in (self.own, self.shared)))


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of `columns` (rows, any), whose entries are of a size of about 1."""
    variances, axes = np.linalg.eigh(columns.T @ columns)
    needed = variances > _ROUNDING * len(columns)
    return columns @ (axes[:, needed] / np.sqrt(variances[needed]))


def with_trends(
    baselines: Baselines, timeline: Timeline, now: np.ndarray, own_past: np.ndarray
) -> Baselines:
    """With a line and the time of day, and with more wherever some variable clearly needs it.

    `now` and `own_past` are (rows, columns): the values, and each one's value a step before.
    """
    rows = len(now)
    several = baselines.subject.max() > 0
    baselines = baselines.with_shared(polynomials(timeline.elapsed, 1))
    if timeline.of_day is not None:
        daily = _occasions(timeline.of_day)
        degree = min(_DAILY_DEGREE, rows // (2 * _ROWS_PER_COLUMN) + 1)
        baselines = baselines.with_shared(
            polynomials(timeline.of_day, degree) if daily is None else daily
        )
    elif several and (waves := _occasions(timeline.elapsed)) is not None:
        baselines = baselines.with_shared(waves)

    def best(options: list[Baselines], price: float) -> Baselines:
        """The largest that is the best for any variable."""
        options = [
            options[0],
            *(b for b in options[1:] if _ROWS_PER_COLUMN * b.shared.shape[1] <= rows),
        ]
        scores = [_deviances(b, now, own_past) + price * b.degrees for b in options]
        return options[np.argmin(scores, axis=0).max()]

    # Schwarz's price, and more for the chance that one of many variables pays it by luck.
    price = np.log(rows) + np.log(now.shape[1])
    curved = [baselines.with_shared(polynomials(timeline.elapsed, degree)) for degree in _DEGREES]
    baselines = best([baselines, *curved], price)
    if timeline.day is not None and (weekdays := _occasions(timeline.day % 7)) is not None:
        baselines = best([baselines, baselines.with_shared(weekdays)], price / 2)
    if several and rows >= _ROWS_FOR_OWN_TRENDS * (baselines.subject.max() + 1):
        own = baselines.with_own_slopes(timeline.elapsed)
        baselines = best([baselines, own], _OWN_TRENDS_PRICE)
    return baselines


def polynomials(values: np.ndarray, degree: int) -> np.ndarray:
    """(rows, degree): Legendre's, without the constant, over the range of `values`."""
    return legvander(2 * (values - values.min()) / (np.ptp(values) or 1) - 1, degree)[:, 1:]


def _occasions(values: np.ndarray) -> np.ndarray | None:
    """An indicator for each value, if they are few."""
    distinct, place = np.unique(values.round(6), return_inverse=True)
    few = len(distinct) <= min(_MOST_OCCASIONS, len(values) / _ROWS_PER_COLUMN)
    return np.eye(len(distinct))[place] if few else None


def _deviances(baselines: Baselines, now: np.ndarray, own_past: np.ndarray) -> np.ndarray:
    return len(now) * np.log(unexplained_by_own_past(baselines, now, own_past).clip(min=_ROUNDING))


def unexplained_by_own_past(
    baselines: Baselines, now: np.ndarray, own_past: np.ndarray
) -> np.ndarray:
    """(columns,): the mean squared residual of each on its baseline and its own lag."""
    now, own_past = baselines.removed_from(now), baselines.removed_from(own_past)
    explained = np.square((now * own_past).sum(0)) / np.square(own_past).sum(0).clip(min=_ROUNDING)
    return (np.square(now).sum(0) - explained) / len(now)
