"""Columns that are parts of a whole, such as the reads of genes or the shares of species.

Only their ratios mean anything, so they are replaced by centred log-ratios (Aitchison, 1986). Those
sum to zero in each row, and regressions would find that sum and join every column to every other.
So one normal term is added to a whole row, with the variance that centring took away.
"""

from collections.abc import Sequence

import numpy as np

from ..common.notices import count, quoted
from ..files.values import FEW_VALUES
from .cells import Column

_FEWEST_PARTS = 3
_FEWEST_RECOGNISED = 10  # columns with a constant sum. Of fewer, one can simply be left out.
_CONSTANT = 1e-4  # the variance of the rows' sums over that of independent columns: only rounding
_FEWEST_COUNTED = 20  # columns, from which their total is a depth
_UNEVEN = 2.5  # the ratio of the totals' upper and lower deciles
# The median slope of a column's logarithm on the total's, where 1 is in proportion.
_FOLLOWS_DEPTH = 0.7


def log_ratios(parts: np.ndarray, pseudocount: float) -> np.ndarray:
    """For `parts` (columns, rows). A row is centred on the cells that it has."""
    logarithms = np.log(parts + pseudocount)
    present = ~np.isnan(parts)
    return logarithms - np.nansum(logarithms, 0) / present.sum(0).clip(min=1)


def as_log_ratios(parts: Sequence[Column]) -> tuple[list[Column], float]:
    """The columns to fit, and the pseudocount: half the least part, if any is 0."""
    if len(parts) < _FEWEST_PARTS:
        raise ValueError(
            f"transform='clr' needs at least {_FEWEST_PARTS} columns of amounts, and has "
            f"{len(parts)}."
        )
    values = np.array([column.numbers for column in parts])
    if negative := [
        column.name for column, own in zip(parts, values < 0, strict=True) if own.any()
    ]:
        raise ValueError(
            f"transform='clr' takes logarithms, but {quoted(negative, 3)} has negative values. "
            "Give amounts that are not logged, "
            "or name the columns of the composition (--composition, composition=)."
        )
    pseudocount = float(values[values > 0].min() / 2) if (values == 0).any() else 0.0
    return _with_common_term(parts, log_ratios(values, pseudocount)), pseudocount


def _with_common_term(columns: Sequence[Column], values: np.ndarray) -> list[Column]:
    deviation = np.sqrt(np.nanvar(values, axis=1).mean() / (len(values) - 1))
    # Its own seed, so that it is not the first column of a table that was drawn with the seed 0.
    term = np.random.default_rng(values.shape).normal(0, deviation, values.shape[1])
    return [Column(column.name, own) for column, own in zip(columns, values + term, strict=True)]


def without_constant_sum(parts: Sequence[Column]) -> tuple[list[Column], list[str]]:
    """Columns to fit in place of `parts`, if every row has the same sum, and the notice."""
    if len(parts) < _FEWEST_RECOGNISED:
        return [], []
    values = np.array([column.numbers for column in parts])
    sums = values.sum(0)
    sums = sums[np.isfinite(sums)]
    unit = np.nanmax(np.abs(values))  # so that no square overflows
    if (
        len(sums) < _FEWEST_RECOGNISED
        or (sums / unit).var() >= _CONSTANT * np.nanvar(values / unit, axis=1).sum()
    ):
        return [], []
    found = (
        f"The {count(len(parts), 'continuous column')} add up to {round(sums.mean(), 2) + 0:g} in "
        "every row, which would join them all"
    )
    mended = f"{found}. That was allowed for, by adding one random term to each row."
    advice = (
        " They look like shares of a whole, whose log-ratios serve better: add --transform clr "
        "(transform='clr')."
    )
    return _with_common_term(parts, values), [mended + advice * bool(np.nanmin(values) >= 0)]


def depth_notices(parts: Sequence[Column]) -> list[str]:
    """Advice for counts that all rise and fall with their row's total."""
    if len(parts) < _FEWEST_COUNTED or not all(
        column.whole for column in parts[:_FEWEST_COUNTED:4]
    ):
        return []
    values = np.nan_to_num(
        [column.numbers for column in parts if column.distinct > FEW_VALUES and column.whole]
    )
    if len(values) < _FEWEST_COUNTED or values.min() < 0:
        return []
    low, high = np.quantile(values.sum(0), [0.1, 0.9])
    if high < _UNEVEN * max(low, 1):
        return []
    depth = np.log1p(values.sum(0))
    depth -= depth.mean()
    if np.median(np.log1p(values) @ depth) < _FOLLOWS_DEPTH * (depth @ depth):
        return []
    return [
        f"The columns look like counts that follow their row's total, which runs from {low:,.0f} "
        f"to {high:,.0f}. That joins them all. If the total is only the depth of sampling, add "
        "--transform clr (transform='clr')."
    ]
