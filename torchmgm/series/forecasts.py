"""Predict each row from those before it.

A forecast cannot use a subject's mean or a trend, which are known only afterwards. In their place
it has each column's running level: a mean of the subject's earlier rows that slowly forgets.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander
from scipy.signal import lfilter

from ..model.factors import Factors
from ..tables import Discrete, Ordinal
from .lagged import numbers_of
from .timeline import Timeline

_MEMORY = 0.97  # for each step: a half-life of 23 rows, a few days of a diary
_DAILY_DEGREE = 3
_RIDGE = 2.0  # in rows, on standardised predictors: enough to part those that coincide


@dataclass(frozen=True)
class Forecaster:
    """Linear in the lags that have arrows, in their levels, and in the time of day."""

    means: np.ndarray  # (columns,): where each subject's levels start
    day_range: np.ndarray  # (2,): the earliest and the latest time of day
    step: np.ndarray  # (): that of the `Timeline`
    slopes: np.ndarray  # (predictors, columns), with the intercept first

    @classmethod
    def fit(
        cls, factors: Factors, cells: np.ndarray, timeline: Timeline, arrows: np.ndarray
    ) -> "Forecaster":
        """`arrows` (lags, sources, targets) are over all nodes of `factors`."""
        values, variable = _node_numbers(factors, cells)
        of_day = np.zeros(1) if timeline.of_day is None else timeline.of_day
        day_range = np.array([of_day.min(), of_day.max()])
        predictors = _predictors(values, values.mean(0), day_range, timeline, len(arrows))
        usable = ~np.isnan(predictors).any(1)
        predictors, targets = predictors[usable], values[usable]
        for node, own in enumerate(factors.variables):
            if not isinstance(own, Discrete | Ordinal):  # in its own units, to forecast its mean
                targets[:, variable == node] = own.decode(cells[node, usable])[:, None]

        centres = predictors.mean(0)
        centred = predictors - centres
        gram, products = centred.T @ centred, centred.T @ targets
        gram += np.diag(_RIDGE * np.diag(gram).clip(min=1e-6) / len(centred))
        slopes = np.zeros_like(products)
        for node in range(len(factors.variables)):
            lags = arrows[:, variable, node] | (variable == node)
            used = np.flatnonzero(np.r_[lags.ravel(), lags.any(0), np.ones(_DAILY_DEGREE, bool)])
            own_slopes = np.ix_(used, variable == node)
            slopes[own_slopes] = np.linalg.solve(gram[np.ix_(used, used)], products[own_slopes])
        slopes = np.vstack([targets.mean(0) - centres @ slopes, slopes])
        return cls(values.mean(0), day_range, np.array(timeline.step), slopes)

    def predict(self, factors: Factors, cells: np.ndarray, timeline: Timeline) -> list[np.ndarray]:
        """Each node's forecasts, missing where a row lacks a lag that they need."""
        values, variable = _node_numbers(factors, cells)
        lags = (len(self.slopes) - 1 - _DAILY_DEGREE) // values.shape[1] - 1
        predictors = _predictors(values, self.means, self.day_range, timeline, lags)
        expected = self.slopes[0] + np.nan_to_num(predictors) @ self.slopes[1:]
        unknown = np.isnan(predictors).astype(np.float32) @ (self.slopes[1:] != 0) > 0
        unknown |= timeline.earlier(lags)[-1, :, None] < 0
        forecasts = []
        for node, own in enumerate(factors.variables):
            found = expected[:, variable == node]
            if isinstance(own, Discrete):
                shown = own.decode(np.column_stack([1 - found.sum(1), found]).argmax(1))
            elif isinstance(own, Ordinal):
                shown = own.decode(found[:, 0].round().clip(0, len(own.levels) - 1))
            else:
                shown = found[:, 0]
            missing = unknown[:, variable == node].any(1)
            forecasts.append(pd.Series(shown, dtype=shown.dtype).mask(missing).to_numpy())
        return forecasts


def _node_numbers(factors: Factors, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`numbers_of` the nodes, with NaN for missing cells."""
    values, variable = numbers_of(Factors(factors.variables), cells)
    return np.where(np.isnan(cells[variable]).T, np.nan, values), variable


def _predictors(
    values: np.ndarray, means: np.ndarray, day_range: np.ndarray, timeline: Timeline, lags: int
) -> np.ndarray:
    padded = np.vstack([values, np.full(values.shape[1], np.nan)])
    daily = np.zeros((len(values), _DAILY_DEGREE))
    if timeline.of_day is not None and np.ptp(day_range):
        daily = legvander(np.interp(timeline.of_day, day_range, [-1, 1]), _DAILY_DEGREE)[:, 1:]
    return np.hstack([*padded[timeline.earlier(lags)], _levels(values - means, timeline), daily])


def _levels(centred: np.ndarray, timeline: Timeline) -> np.ndarray:
    """The running mean of each subject's earlier rows, and of one more row that is 0."""
    ordered, subject = centred[timeline.order], timeline.subject[timeline.order]
    start = subject.searchsorted(subject)
    faded = _MEMORY ** (np.arange(len(subject)) - start)[:, None]

    def earlier_sums(x: np.ndarray) -> np.ndarray:
        running = lfilter([0, 1], [1, -_MEMORY], x, axis=0)
        return running - faded * running[start]  # less what the subjects before have left in it

    levels = np.empty_like(centred)
    known = (~np.isnan(ordered)).astype(float)
    levels[timeline.order] = earlier_sums(np.nan_to_num(ordered)) / (earlier_sums(known) + 1)
    return levels
