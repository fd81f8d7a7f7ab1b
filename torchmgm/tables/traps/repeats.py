"""An identifier that repeats, so that the rows are not independent."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ..cells import Column
from ..kinds import Reading, named_like_id
from .advice import flag

_FEWEST_UNITS = 5
_LEAST_REPEATS = 0.05  # of the rows; fewer change no test, and are more likely slips
_REGULAR = 0.8  # the share of the rows that follow a design: side by side, or equally many each
_ALIKE = 0.5  # the correlation within units, which coincidence of numbers does not give
_COLUMNS_TRIED = 20


def repeat_notices(
    columns: Sequence[Column],
    readings: Mapping[Hashable, Reading],
    numeric: Sequence[Column],
    option: str,
) -> list[str]:
    """A notice for the first column that names units with several rows."""
    for column in columns:
        reading = readings[column.name]
        unused = reading.reason.startswith("an identifier")
        if not (unused or (reading.usable and named_like_id(column) and column.whole)):
            continue
        units = column.factorized[0]
        sizes = np.bincount(units[units >= 0])
        repeats = sizes.sum() - len(sizes)
        if len(sizes) < _FEWEST_UNITS or repeats < _LEAST_REPEATS * sizes.sum():
            continue
        others = [own for own in numeric if own is not column][:_COLUMNS_TRIED]
        if _follows_a_design(units, sizes) or _are_alike(units, others):
            return [
                f"{column.name!r} looks like an identifier, and repeats: {sizes.sum():,} rows "
                f"have {len(sizes):,} values. Such rows are not independent, which makes false "
                f"edges. To allow for it, add {flag(f'--{option}', str(column.name))} ({option}=)."
            ]
    return []


def _follows_a_design(units: np.ndarray, sizes: np.ndarray) -> bool:
    """Numbers that merely start again in each part of a table are neither adjacent nor balanced."""
    adjacent = np.count_nonzero((units[1:] == units[:-1]) & (units[1:] >= 0))
    usual = np.bincount(sizes, sizes)[2:].max()
    many = sizes.mean() >= 3
    return (
        many or adjacent >= _REGULAR * (sizes.sum() - len(sizes)) or usual >= _REGULAR * sizes.sum()
    )


def _are_alike(units: np.ndarray, numeric: Sequence[Column]) -> bool:
    order = np.argsort(units, kind="stable")
    same = (np.diff(units[order]) == 0) & (units[order[1:]] >= 0)
    correlations = []
    for column in numeric:
        pairs = column.numbers[np.stack([order[:-1][same], order[1:][same]])]
        pairs = pairs[:, ~np.isnan(pairs).any(0)]
        if pairs.shape[1] > _FEWEST_UNITS and np.ptp(pairs, axis=1).all():
            correlations.append(np.corrcoef(pairs)[0, 1])
    return bool(correlations) and bool(np.median(correlations) > _ALIKE)
