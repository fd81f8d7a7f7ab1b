"""Lay out the columns of wide problems, whose rows are too few for sums along them to pay.

A column is the product of a leader and a partner. The partners lie side by side in panels, so one
vector holds a row of several columns. A leader is its median plus its deviations from that. The
median multiplies the partner's own gradient, and only the rows that deviate need any work: for an
indicator, those of its rarer value.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ....common.keys import distinct
from ...compiled.layout import PADDING, aligned

PANEL = 64  # partners: four vectors of the widest, whose sums for four residuals fill 16 registers
_MOST_AT_ONCE = 32  # problems, which share the wait for a panel to come from memory


class Runs(NamedTuple):
    """Stretches of columns that share a leader and a panel, panel by panel.

    Main effects come first.
    """

    leaders: np.ndarray  # (leaders,): their factors. The first is the constant.
    partners: np.ndarray  # (panels, PANEL): theirs
    # (runs, 4): the leader's place, the start and the end in the panel, and the first column
    runs: np.ndarray
    panel_starts: np.ndarray  # (panels + 1,): each one's place in `runs`
    of_mains: int  # how many of the panels

    @classmethod
    def of(cls, pairs: np.ndarray, mains: int) -> "Runs":
        """For `pairs` (2, columns), of which the first `mains` have the constant on the left."""
        products = pairs[:, mains:]
        changes = [np.count_nonzero(side[1:] != side[:-1]) for side in products]
        leader, partner = products if changes[0] <= changes[1] else products[::-1]
        others, main_room = distinct(partner), -(-mains // PANEL) * PANEL
        partners = np.zeros(main_room + -(-len(others) // PANEL) * PANEL, np.int64)
        partners[:mains], partners[main_room : main_room + len(others)] = pairs[1, :mains], others

        place_of = np.zeros(mains, np.int32)
        place_of[others] = main_room + np.arange(len(others))
        leader = np.concatenate([pairs[0, :mains], leader], dtype=np.int32)
        place = np.concatenate([np.arange(mains, dtype=np.int32), place_of.take(partner)])
        begins = place // PANEL * PANEL == place
        begins[1:] |= (leader[1:] != leader[:-1]) | (place[1:] != place[:-1] + 1)
        first = np.flatnonzero(begins)
        leaders = distinct(leader[first])
        panel, start = np.divmod(place[first], PANEL)
        end = start + np.diff(first, append=len(place))
        runs = np.column_stack([leaders.searchsorted(leader[first]), start, end, first])
        return cls(
            leaders,
            partners.reshape(-1, PANEL),
            runs[np.argsort(panel, kind="stable")],
            np.r_[0, np.bincount(panel).cumsum()],
            main_room // PANEL,
        )


class Panels(NamedTuple):
    """One sample's factors, laid out for `Runs`."""

    partners: np.ndarray
    runs: np.ndarray
    panel_starts: np.ndarray
    of_mains: int
    values: np.ndarray  # (panels, rows, PANEL)
    medians: np.ndarray  # (leaders,)
    starts: np.ndarray  # (leaders + 1,): each one's place in the next two
    rows: np.ndarray
    deviations: np.ndarray

    @classmethod
    def of(cls, runs: Runs, factors: np.ndarray) -> "Panels":
        """From `factors` (factors, rows)."""
        values = aligned((len(runs.partners), factors.shape[1], PANEL), factors.dtype, zeros=False)
        values[:] = factors[runs.partners].swapaxes(1, 2)
        leading, middle = factors[runs.leaders], factors.shape[1] // 2
        medians = np.partition(leading, middle, axis=1)[:, middle] * (runs.leaders > 0)
        leading -= medians[:, None]
        deviating = leading != 0
        starts = np.r_[0, deviating.sum(1).cumsum()]
        rows = np.broadcast_to(np.arange(factors.shape[1], dtype=np.uint32), leading.shape)[
            deviating
        ]
        return cls(
            runs.partners,
            runs.runs,
            runs.panel_starts,
            runs.of_mains,
            values,
            medians,
            starts,
            rows,
            leading[deviating],
        )

    @classmethod
    @cache
    def none(cls, dtype: np.dtype) -> "Panels":
        """For problems that are not wide."""
        return cls.of(Runs.of(np.zeros((2, 1), np.int64), 1), np.ones((1, 1), dtype))

    def room(self, problems: int) -> "ScanRoom":
        """For a scan of up to so many problems at once."""
        dtype, fours = self.values.dtype, -(-min(problems, _MOST_AT_ONCE) // 4)
        return ScanRoom(
            aligned((4, PANEL + PADDING), dtype),
            aligned((4, PANEL + PADDING), dtype),
            aligned((fours, 4 * len(self.rows)), dtype, zeros=False),
            aligned((4 * fours, self.of_mains * PANEL), dtype, zeros=False),
            np.zeros(4 * fours, int),
        )


class ScanRoom(NamedTuple):
    """Scratch for a scan, whose problems go through each panel four at a time."""

    tile: np.ndarray  # (4, PANEL): the gradients of one run
    of_partners: np.ndarray  # (4, PANEL): those of the panel's main effects
    scaled: np.ndarray  # (fours, 4 * deviations): each deviation times the four residuals
    of_mains: np.ndarray  # (problems, mains): the gradients of all main effects
    waiting: np.ndarray  # (problems,)
