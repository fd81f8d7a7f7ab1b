"""What a variable would be without its dynamics: its subject's mean, a trend, the time of day.

All of these are projected out of the rows and of their lags alike, which gives the slopes of a
regression that holds them (Frisch, Waugh and Lovell).
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.sparse import csr_array

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Baselines:
    """Orthonormal columns over the rows that have a lag."""

    subject: np.ndarray  # (rows,)
    own: np.ndarray  # (rows, few): means and a slope, which stand for a column per subject
    shared: np.ndarray  # (rows, columns)

    @classmethod
    def of_means(cls, subject: np.ndarray, burst: np.ndarray) -> "Baselines":
        """Each subject's mean in each burst. If each has only one row, the mean of all."""
        subject = np.unique(subject, return_inverse=True)[1]
        if subject.max() + 1 == (rows := len(subject)):
            return cls(subject, np.zeros((rows, 1)), np.full((rows, 1), rows**-0.5))
        own = (burst[:, None] == np.unique(burst)).astype(float)
        own /= np.sqrt([np.bincount(subject, x)[subject].clip(min=1) for x in own.T]).T
        return cls(subject, own, np.zeros((rows, 0)))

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
        centred = replace(self, shared=self.shared[:, :0]).removed_from(elapsed[:, None])[:, 0]
        lengths = np.sqrt(np.bincount(self.subject, np.square(centred)))[self.subject]
        slope = np.divide(centred, lengths, np.zeros_like(centred), where=lengths > _ROUNDING)
        own = np.column_stack([self.own, slope])
        return Baselines(self.subject, own, self.shared[:, :0]).with_shared(self.shared)

    def overlap(self, rows: np.ndarray, others: np.ndarray) -> float:
        """The sum of the projection's entries at pairs of rows that are of one subject."""
        return float(sum((x[rows] * x[others]).sum() for x in (self.own, self.shared)))


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of `columns` (rows, any), whose entries are of a size of about 1."""
    variances, axes = np.linalg.eigh(columns.T @ columns)
    needed = variances > _ROUNDING * len(columns)
    return columns @ (axes[:, needed] / np.sqrt(variances[needed]))


def polynomials(values: np.ndarray, degree: int) -> np.ndarray:
    """(rows, degree): Legendre's, without the constant, over the range of `values`."""
    return legvander(2 * (values - values.min()) / (np.ptp(values) or 1) - 1, degree)[:, 1:]


def unexplained_by_own_past(
    baselines: Baselines, now: np.ndarray, own_past: np.ndarray
) -> np.ndarray:
    """(columns,): the mean squared residual of each on its baseline and its own lag."""
    now, own_past = baselines.removed_from(now), baselines.removed_from(own_past)
    explained = np.square((now * own_past).sum(0)) / np.square(own_past).sum(0).clip(min=_ROUNDING)
    return (np.square(now).sum(0) - explained) / len(now)
