"""Cells that are missing by design: questions behind a filter, and pairs that nobody was asked.

Dropping the rows that skipped a question selects on its filter, which joins everything that the
filter depends on. Imputing them makes up answers that cannot exist.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from ..common.notices import listing, quoted
from ..files.values import FEW_VALUES, as_level
from .cells import Column

_FEWEST_SKIPPED = 10  # rows, and this share of all. Fewer cannot be told from chance, nor do harm.
_LEAST_SKIPPED_SHARE = 0.02
_FEWEST_AT_A_LEVEL = 5
_NEARLY_ALL = 0.97  # of those who should skip a question do so. A few answer by mistake.
_LEAST_EXPLAINED = 0.6  # of a question's gaps, that its filter must account for
_MOST_ROWS = 5000
_FEWEST_TOGETHER = 5  # rows, for a pair of columns to have been seen together


def filtered(columns: Sequence[Column]) -> dict[Hashable, str]:
    """For each column that was asked only at some values of another, where it was not."""
    rows = slice(None, None, -(-len(columns[0].cells) // _MOST_ROWS))
    gaps = ~np.array([column.present[rows] for column in columns])
    least = max(_FEWEST_SKIPPED, _LEAST_SKIPPED_SHARE * gaps.shape[1])
    questions = np.flatnonzero(gaps.sum(1) >= least)
    if not len(questions):
        return {}
    gaps = gaps[questions]
    most = np.maximum(least, _LEAST_EXPLAINED * gaps.sum(1))
    found = {}
    for column in columns:
        by_levels = not column.numeric or column.distinct <= FEW_VALUES
        skipped, describe = (_at_levels if by_levels else _past_a_value)(column, rows, gaps)
        for place in np.flatnonzero(skipped >= most):
            question = columns[questions[place]]
            if question is not column:
                found[question.name] = f"not asked where {column.name!r} is {describe[int(place)]}"
                most[place] = skipped[place] + 1
    return found


def _at_levels(column: Column, rows: slice, gaps: np.ndarray) -> tuple[np.ndarray, dict[int, str]]:
    """For each question: its gaps at the levels of `column` that all skip it, and those levels."""
    names = column.levels.names
    members = column.levels.codes[rows] == np.arange(len(names))[:, None]
    sizes = members.sum(1)
    missing = gaps.astype(np.float32) @ members.T.astype(np.float32)
    skips = (missing >= _NEARLY_ALL * sizes) & (sizes >= _FEWEST_AT_A_LEVEL)
    levels = {
        int(place): listing(
            (repr(names[level]) for level in np.flatnonzero(skips[place])), 4, " or "
        )
        for place in np.flatnonzero(skips.any(1))
    }
    return (missing * skips).sum(1), levels


def _past_a_value(
    column: Column, rows: slice, gaps: np.ndarray
) -> tuple[np.ndarray, dict[int, str]]:
    """Likewise for the values of a number beyond all those at which the question was answered."""
    numbers = column.numbers[rows]
    order = np.argsort(numbers)[: np.count_nonzero(numbers == numbers)]
    ordered, answered = numbers[order], ~gaps[:, order]
    lowest, highest = ordered[answered.argmax(1)], ordered[::-1][answered[:, ::-1].argmax(1)]
    below, above = ordered.searchsorted(lowest), len(order) - ordered.searchsorted(highest, "right")
    values = {
        int(place): f"under {as_level(lowest[place])}"
        if below[place] > above[place]
        else f"over {as_level(highest[place])}"
        for place in np.flatnonzero(np.maximum(below, above) >= _FEWEST_SKIPPED)
    }
    return np.maximum(below, above), values


def filter_notices(reasons: dict[Hashable, str]) -> list[str]:
    if not reasons:
        return []
    by_reason: dict[str, list[Hashable]] = {}
    for name, reason in reasons.items():
        by_reason.setdefault(reason, []).append(name)
    cases = (f"{quoted(names, 4)} ({reason})" for reason, names in by_reason.items())
    return [
        "Left out questions that are behind a filter, and kept all rows: "
        f"{listing(cases, 3, '; ')}. "
        "Dropping or imputing the rows that skipped them would invent edges. To study them, fit "
        "only the rows that were asked, or fill in what a skip means, such as 0."
    ]


def never_together(columns: Sequence[Column]) -> list[tuple[int, int]]:
    """The pairs of `columns` that hardly any row has both of, although many rows have each."""
    present = np.array([column.present for column in columns], ndmin=2)
    holed = np.flatnonzero(~present.all(1)).tolist()
    if len(holed) < 2:
        return []
    present = present[holed].astype(np.float32)
    together = present @ present.T
    by_chance = np.outer(together.diagonal(), together.diagonal()) / present.shape[1]
    apart = (together < _FEWEST_TOGETHER) & (together < by_chance / 4)
    return [(holed[one], holed[other]) for one, other in np.argwhere(np.triu(apart))]


def named_pairs(columns: Sequence[Column], pairs: list[tuple[int, int]]) -> str:
    return listing((f"{columns[i].name!r} and {columns[j].name!r}" for i, j in pairs), 3, "; ")
