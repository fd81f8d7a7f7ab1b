"""Values far from all the others: a code for a missing answer, or a slip of the hand."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...common.notices import count, listing
from ...files.values import as_level, is_missing_code
from ..cells import Column
from .advice import flag

_FEWEST_ROWS = 15
_MOST_VALUES = 4  # at one end, as in 96, 97, 98 and 99
_MOST_SHARE = 0.4  # of the cells; beyond it, the far values are the column
_HEAVY_TAIL = 4.5  # deviations to the last of the rest, beyond which wide gaps are to be expected
# The gap that sets a value apart, in units of the others' range, for light and for heavy tails.
_WILD_GAPS = (3.0, 12.0)
_CODE_GAPS = (0.5, 3.0)
_SPIKE_GAP = 0.08  # enough for a code that is more frequent than the values just before it
_FEWEST_IN_SPIKE = 3
_MOST_POINTS = 14  # of a rating, with its codes
_CELLS_AT_ONCE = 1 << 18


class _Far(NamedTuple):
    column: Column
    value: float
    cells: int
    span: str  # of the other values


def far_value_notices(
    numeric: Sequence[Column], columns: Sequence[Column], rows: np.ndarray
) -> list[str]:
    """One notice for codes and one for single cells, among the `numeric` of all `columns`."""
    found = [far for column, ordered in _suspects(numeric) for far in _far_values(column, ordered)]
    repeated = {far.value for far in found if far.cells > 1}
    known = {(far.column.name, far.value) for far in found}
    shared = [far for far in _shared_codes(numeric) if (far.column.name, far.value) not in known]
    found += shared
    repeated |= {far.value for far in shared}
    codes = [far for far in found if far.value in repeated]
    wild = [far for far in found if far.value not in repeated]
    notices = []
    if codes:
        cases = (
            f"{_spelled(f.value)} in {f.column.name!r} ({count(f.cells, 'cell')}; {f.span})"
            for f in codes
        )
        notices.append(
            "Some values lie apart from the rest, like codes for a missing answer: "
            f"{listing(cases, 6)}. They were kept. If they are codes, add "
            f"{_advice(codes, columns)} (na_values=)."
        )
    if wild:
        places = (rows[int((far.column.numbers == far.value).argmax())] + 1 for far in wild)
        cases = (
            f"{_spelled(far.value)} in row {row} of {far.column.name!r} ({far.span})"
            for far, row in zip(wild, places, strict=True)
        )
        notices.append(
            f"Single cells lie far from the rest, and were kept: {listing(cases, 6)}. If they are "
            f"slips, fix them, or add {_advice(wild, columns)} (na_values=)."
        )
    return notices


def _shared_codes(numeric: Sequence[Column]) -> list[_Far]:
    """Codes just past the end of a scale, too rare in any one item, that several items share."""
    by_scale: dict[tuple[float, float], list[_Far]] = {}
    for column in numeric:
        if not (3 <= column.distinct <= _MOST_POINTS and column.whole):
            continue
        values, times = np.unique(column.numbers[column.present], return_counts=True)
        end = int(np.argmax(np.diff(values) > 1)) + 1  # of the run of points
        # A thin tail has gaps too, but no well-filled last point before them.
        filled = end > 1 and times[end - 1] >= max(_FEWEST_IN_SPIKE, times[end:].max(initial=0))
        if filled and values[end] > values[end - 1] + 1 and all(map(is_missing_code, values[end:])):
            span = f"the rest run from {values[0]:.6g} to {values[end - 1]:.6g}"
            by_scale.setdefault((values[0], values[end - 1]), []).extend(
                _Far(column, float(value), int(cells), span)
                for value, cells in zip(values[end:], times[end:], strict=True)
            )
    items = (own for own in by_scale.values() if len({far.column.name for far in own}) > 1)
    return [far for own in items for far in own]


def _spelled(value: float) -> str:
    return str(as_level(value))


def _advice(found: list[_Far], columns: Sequence[Column]) -> str:
    """The flags that empty these cells and no others: 99 may be a code here, and an age there."""
    flags = []
    for value in dict.fromkeys(far.value for far in found):
        names = [far.column.name for far in found if far.value == value]
        others = (c for c in columns if c.name not in names and (c.numeric or c.categorical))
        if any((column.numbers == value).any() for column in others):
            flags += [flag("--na", f"{name}={_spelled(value)}") for name in names]
        else:
            flags.append(flag("--na", _spelled(value)))
    return listing(flags, 12, " ")


def _suspects(numeric: Sequence[Column]) -> Iterator[tuple[Column, np.ndarray]]:
    """The few columns that have a wide gap or end in a code, each with its numbers in order."""
    if not numeric or len(numeric[0].cells) < _FEWEST_ROWS:
        return
    step = max(_CELLS_AT_ONCE // len(numeric[0].cells), 1)
    for some in (numeric[start : start + step] for start in range(0, len(numeric), step)):
        ordered = np.sort([column.numbers for column in some])  # NaN sorts last
        lows = ordered[:, 0]
        highs = np.fmax.reduce(ordered, axis=1)
        # With a wild value at each end, a gap is still 3/7 of the range.
        gapped = np.fmax.reduce(np.diff(ordered), axis=1) > 0.42 * (highs - lows)
        for place, ends in enumerate(zip(lows.tolist(), highs.tolist(), strict=True)):
            if gapped[place] or any(map(is_missing_code, ends)):
                yield some[place], ordered[place, : ordered[place].searchsorted(np.inf)]


def _far_values(column: Column, ordered: np.ndarray) -> list[_Far]:
    values, times = np.unique(ordered, return_counts=True)
    best = (0, 0)
    for ends in np.ndindex(_MOST_VALUES + 1, _MOST_VALUES + 1):
        if sum(ends) > sum(best) and _lie_apart(values, times, *ends):
            best = (ends[0], ends[1])
    first, end = best[0], len(values) - best[1]
    span = f"the rest run from {values[first]:.6g} to {values[end - 1]:.6g}"
    places = [*range(first), *range(end, len(values))]
    return [_Far(column, float(values[place]), int(times[place]), span) for place in places]


def _lie_apart(values: np.ndarray, times: np.ndarray, below: int, above: int) -> bool:
    """Whether the lowest `below` and the highest `above` of the distinct values are far."""
    end = len(values) - above
    if end - below < 2 or times[below:end].sum() < (1 - _MOST_SHARE) * times.sum():
        return False
    rest, counts = values[below:end], times[below:end]
    # The low end is judged as the high end of the column's mirror image.
    return _end_is_apart(rest, counts, values[end:], times[end:], 1) and _end_is_apart(
        -rest[::-1], counts[::-1], -values[:below][::-1], times[:below][::-1], -1
    )


def _end_is_apart(
    rest: np.ndarray, counts: np.ndarray, far: np.ndarray, times: np.ndarray, sign: int
) -> bool:
    if not len(far):
        return True
    gap = far[0] - rest[-1]
    span = rest[-1] - rest[0]
    cells = times.sum()
    codes = all(is_missing_code(sign * value) for value in far)
    if gap < _WILD_GAPS[0] * span and not codes:
        return False
    mean = np.average(rest, weights=counts)
    heavy = int(
        rest[-1] - mean > _HEAVY_TAIL * np.sqrt(np.average((rest - mean) ** 2, weights=counts))
    )
    if not codes:  # a few values of a column that is mostly zeros are no slips
        plain = counts.max() < counts.sum() * 0.75 and len(rest) > 2
        few = cells <= max(2, counts.sum() / 50) or len(far) == 1
        return bool(plain and few and gap >= _WILD_GAPS[heavy] * span)
    step = np.median(np.diff(rest))
    if sign < 0 and rest[-1] <= 0:  # negative codes under values that never are negative
        return bool(
            cells > 1 and (gap > step or len(rest) > 10) or gap >= _CODE_GAPS[heavy] * span > step
        )
    # A thin tail also ends in gaps, so a small number must stand beyond a well-filled last value.
    if gap <= step or (abs(far[0]) < 10 and min(cells, counts[-1]) < _FEWEST_IN_SPIKE):
        return False
    spike = cells >= _FEWEST_IN_SPIKE and (abs(far[0]) < 10 or gap > 3 * step)
    return bool(
        gap >= _CODE_GAPS[heavy] * span or (spike and not heavy and gap >= _SPIKE_GAP * span)
    )
