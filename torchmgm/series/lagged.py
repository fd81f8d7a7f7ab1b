"""A table's rows beside their lags, as numbers from which the baselines are gone."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..model.factors import Factors
from ..tables import Table
from ..tables.ranks import with_counts_ranked
from .baselines import Baselines, unexplained_by_own_past
from .timeline import Timeline
from .trends import with_trends

_SETTLED = 1e-7  # of a column's variance: with less left, its past and the clock settle it


def numbers_of(factors: Factors, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(rows, columns): a number or an indicator for each factor, in the order of the variables.

    It comes with each column's variable.
    """
    order = np.argsort(factors.column, kind="stable")[1:]
    return factors.values(cells)[order].T, factors.column[order]


class Daily(NamedTuple):
    """The nodes that change only overnight, such as the night's sleep. They are held fixed."""

    node: np.ndarray  # (daily columns,)
    values: np.ndarray  # (rows, daily columns), without the other baselines
    on_now: np.ndarray  # (daily columns, columns): the slopes of the moving nodes on them
    on_past: np.ndarray  # (daily columns, lags × columns)


@dataclass(frozen=True)
class Lagged:
    """Of the rows that have all their lags, and of the nodes that move.

    Arrays are by imputation.
    """

    rows: np.ndarray  # positions in the table
    previous: np.ndarray  # the one of these rows that each follows, or −1
    lags: int
    node: np.ndarray  # (columns,): the table's node that each is of
    baselines: Baselines
    raw: np.ndarray  # (copies, rows, columns): standardised, with the baselines
    now: np.ndarray  # likewise, without them
    past: np.ndarray  # (copies, rows, lags × columns), without them
    daily: Daily
    notices: list[str]

    @classmethod
    def of(cls, table: Table, timeline: Timeline, lags: int, detrend: bool) -> "Lagged":
        earlier = timeline.earlier(lags)
        rows = np.flatnonzero(earlier[-1] >= 0)
        factors, own = Factors.of(table), timeline.take(rows)
        copies = range(1 if table.imputations is None else len(table.imputations))
        coded = [numbers_of(factors, with_counts_ranked(table.completed(c)).cells) for c in copies]
        values, variable = np.array([numbers for numbers, _ in coded]), coded[0][1]
        values -= values.mean(1, keepdims=True)
        values /= np.where((spread := values.std(1, keepdims=True)) > 0, spread, 1)

        of_nodes = variable < len(table.nodes)
        covariates = values[0][:, ~of_nodes]
        baselines = Baselines.of_means(own.subject, own.burst)
        baselines = baselines.with_shared(
            np.hstack([covariates[r] for r in (rows, *earlier[:, rows])])
        )
        now, own_past = values[0, rows][:, of_nodes], values[0, earlier[0, rows]][:, of_nodes]
        moves = unexplained_by_own_past(baselines, now, own_past) > _SETTLED
        notices: list[str] = []
        if detrend and moves.any():
            baselines, notices = with_trends(baselines, own, now[:, moves], own_past[:, moves])
            moves = unexplained_by_own_past(baselines, now, own_past) > _SETTLED
        left = baselines.removed_from(now)
        is_daily = np.isclose(now, own_past).all(0) & (np.square(left).mean(0) > _SETTLED)
        values = values[:, :, np.flatnonzero(moves)]
        past = np.concatenate([values[:, before] for before in earlier[:, rows]], axis=2)
        raw = values[:, rows]
        slopes = np.linalg.pinv(left[:, is_daily])
        daily = Daily(
            variable[of_nodes][is_daily], left[:, is_daily], slopes @ raw[0], slopes @ past[0]
        )
        baselines = baselines.with_shared(daily.values)
        now, past = (np.array([*map(baselines.removed_from, x)]) for x in (raw, past))
        node = variable[of_nodes][moves]
        return cls(rows, own.previous, lags, node, baselines, raw, now, past, daily, notices)

    @property
    def nodes(self) -> np.ndarray:
        """The table's nodes that move."""
        return np.unique(self.node)

    @property
    def free_rows(self) -> float:
        """The degrees of freedom that the baselines leave."""
        return len(self.rows) - self.baselines.degrees

    def shifted(self, slopes: np.ndarray) -> "Lagged":
        """With the slopes of `now` on `past` moved by so much, and the same residuals."""
        return replace(self, now=self.now + self.past @ slopes)
