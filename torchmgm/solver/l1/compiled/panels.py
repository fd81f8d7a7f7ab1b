"""The gradients of wide problems, whose rows are too few for sums along them to pay.

A column is the product of a leader and a partner. The partners lie side by side in panels, so one
vector holds a row of several columns. A leader is its median plus its deviations from that. The
median multiplies the partner's own gradient, and only the rows that deviate need any work: for an
indicator, those of its rarer value.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ....common.keys import distinct
from ...compiled.lanes import fill, kernel, load, store, width
from ...compiled.layout import aligned

_PANEL = 64  # partners: four vectors of the widest, whose sums for four residuals fill 16 registers


class Runs(NamedTuple):
    """Stretches of columns that share a leader and a panel, panel by panel.

    Main effects come first.
    """

    leaders: np.ndarray  # (leaders,): their factors. The first is the constant.
    partners: np.ndarray  # (panels, _PANEL): theirs
    # (runs, 5): the panel, the leader's place, the start and the end in the panel, the first
    # column.
    runs: np.ndarray
    of_mains: int  # how many of the runs

    @classmethod
    def of(cls, pairs: np.ndarray, mains: int) -> "Runs":
        """For `pairs` (2, columns), of which the first `mains` have the constant on the left."""
        products = pairs[:, mains:]
        changes = np.count_nonzero(np.diff(products), axis=1)
        leader, partner = products if changes[0] <= changes[1] else products[::-1]
        others, main_room = distinct(partner), -(-mains // _PANEL) * _PANEL
        partners = np.zeros(main_room + -(-len(others) // _PANEL) * _PANEL, np.int64)
        partners[:mains], partners[main_room : main_room + len(others)] = pairs[1, :mains], others

        leader = np.r_[pairs[0, :mains], leader]
        place = np.r_[:mains, main_room + others.searchsorted(partner)]
        begins = (
            (np.diff(leader, prepend=-1) != 0)
            | (np.diff(place, prepend=-1) != 1)
            | (place % _PANEL == 0)
        )
        first, leaders = np.flatnonzero(begins), distinct(leader)
        panel, start = np.divmod(place[first], _PANEL)
        end = start + np.diff(first, append=len(place))
        runs = np.column_stack([panel, leaders.searchsorted(leader[first]), start, end, first])
        return cls(
            leaders,
            partners.reshape(-1, _PANEL),
            runs[np.argsort(panel, kind="stable")],
            main_room // _PANEL,
        )


class Panels(NamedTuple):
    """One sample's factors, laid out for `Runs`."""

    partners: np.ndarray
    runs: np.ndarray
    of_mains: int
    values: np.ndarray  # (panels, rows, _PANEL)
    medians: np.ndarray  # (leaders,)
    starts: np.ndarray  # (leaders + 1,): each one's place in the next two
    rows: np.ndarray
    deviations: np.ndarray

    @classmethod
    def of(cls, runs: Runs, factors: np.ndarray) -> "Panels":
        """From `factors` (factors, rows)."""
        values = aligned((len(runs.partners), factors.shape[1], _PANEL), factors.dtype, zeros=False)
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

    def room(self) -> np.ndarray:
        """What `compute` needs: a tile of sums, one of partners, and four numbers a deviation."""
        return aligned((8 * _PANEL + 4 * len(self.rows),), self.values.dtype, zeros=False)


@kernel
def _sum_tile(
    values: np.ndarray, rows: np.ndarray, scaled: np.ndarray, first: int, tile: np.ndarray
) -> None:
    """Four residuals times four vectors of a panel, from its partner `first`."""
    lanes = width(values)
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = fill(values, 0)
    c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = fill(values, 0)
    for entry in range(np.uint64(len(rows))):
        row, at = rows[entry], np.uint64(4) * entry
        x0, x1 = load(values, (row, first)), load(values, (row, first + lanes))
        x2, x3 = load(values, (row, first + 2 * lanes)), load(values, (row, first + 3 * lanes))
        a, b = fill(values, scaled[at]), fill(values, scaled[at + np.uint64(1)])
        a0, a1, a2, a3 = a0 + a * x0, a1 + a * x1, a2 + a * x2, a3 + a * x3
        b0, b1, b2, b3 = b0 + b * x0, b1 + b * x1, b2 + b * x2, b3 + b * x3
        c, d = fill(values, scaled[at + np.uint64(2)]), fill(values, scaled[at + np.uint64(3)])
        c0, c1, c2, c3 = c0 + c * x0, c1 + c * x1, c2 + c * x2, c3 + c * x3
        d0, d1, d2, d3 = d0 + d * x0, d1 + d * x1, d2 + d * x2, d3 + d * x3
    sums = (a0, a1, a2, a3, b0, b1, b2, b3, c0, c1, c2, c3, d0, d1, d2, d3)
    for place in range(16):
        store(tile, place // 4 * _PANEL + first + place % 4 * lanes, sums[place])


@kernel
def compute(
    panels: Panels,
    room: np.ndarray,
    residuals: np.ndarray,
    gradients: np.ndarray,
    columns: int,
    only_mains: bool,
    stop: np.ndarray,
) -> None:
    """Fill four rows of `gradients`, over all `columns`, from the first four `residuals`."""
    tile, of_partners, scaled = room, room[4 * _PANEL :], room[8 * _PANEL :]
    for entry in range(panels.starts[1] if only_mains else len(panels.rows)):
        for vector in range(4):
            scaled[4 * entry + vector] = (
                panels.deviations[entry] * residuals[vector, panels.rows[entry]]
            )
    lanes, last_panel = width(room), -1
    for number in range(panels.of_mains if only_mains else len(panels.runs)):
        run = panels.runs[number]
        panel, leader, start, end, first_column = run[0], run[1], run[2], run[3], run[4]
        if panel != last_panel:
            if stop[0]:
                return
            last_panel = panel
            for vector in range(4):
                for place in range(_PANEL):  # a main effect's column is its factor
                    own = (
                        gradients[vector * columns + panels.partners[panel, place]] if leader else 0
                    )
                    of_partners[vector * _PANEL + place] = own
        begin, finish = panels.starts[leader], panels.starts[leader + 1]
        for first in range(start // (4 * lanes) * 4 * lanes, end, 4 * lanes):
            _sum_tile(
                panels.values[panel], panels.rows[begin:finish], scaled[4 * begin :], first, tile
            )
        median, whole = panels.medians[leader], start + (end - start) // lanes * lanes
        for vector in range(4):
            shift, at = vector * columns + first_column - start, vector * _PANEL
            for place in range(start, whole, lanes):
                store(
                    gradients,
                    shift + place,
                    load(tile, at + place) + median * load(of_partners, at + place),
                )
            for place in range(whole, end):
                gradients[shift + place] = tile[at + place] + median * of_partners[at + place]
