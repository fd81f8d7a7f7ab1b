"""Keep the columns that are nearest to entering in a wide problem's working set.

A scan shows a problem only the gradients above its `trigger`. A column whose score, the gradient
over its weight, beats that of the weakest watched one takes its slot. The others make the `rest`.
"""

import math

from ...compiled.lanes import kernel
from ..tuning_constants import LEAST_CANDIDATES
from ..watch import LEAST_GRADIENT
from ..weights import FREE
from .arrays import Bounds, Curvatures, Data, Points

MAINS, PRODUCTS = range(2)
_WATCHED_PRODUCTS = 4  # they are usually far from entering


@kernel
def find_weakest(data: Data, points: Points, bounds: Bounds, problem: int, part: int) -> None:
    """Set the slot that the next column of `part` would take, and the score that it must beat."""
    size, weakest, lowest, watched, active = points.size[problem], -1, math.inf, 0, 0
    for slot in range(1, size):
        weight = points.weight[problem, slot]
        if points.value[problem, slot] != 0:
            active += 1
        elif weight > 2 * FREE and (points.coefficient[problem, slot] >= data.mains) == part:
            watched += 1
            if abs(points.slope[problem, slot]) < lowest * weight:
                weakest, lowest = slot, abs(points.slope[problem, slot]) / weight
    wanted = max(_WATCHED_PRODUCTS if part == PRODUCTS else LEAST_CANDIDATES, active // 2)
    if watched < wanted and size < points.value.shape[1]:
        weakest, lowest = size, 0.0
    bounds.weakest[problem], bounds.to_beat[problem] = weakest, lowest


@kernel
def trigger(bounds: Bounds, problem: int) -> float:
    """A column of a lower score is not worth watching, and violates nothing."""
    return min(bounds.to_beat[problem], bounds.rho[problem])


@kernel
def _leave_out(bounds: Bounds, problem: int, part: int, slope: float, weight: float) -> None:
    score = (abs(slope) + LEAST_GRADIENT) / weight
    bounds.rest[problem, part] = max(bounds.rest[problem, part], score)
    bounds.excess[problem] = max(bounds.excess[problem], abs(slope) - bounds.rho[problem] * weight)


@kernel
def consider(
    data: Data,
    points: Points,
    curvatures: Curvatures,
    bounds: Bounds,
    problem: int,
    column: int,
    slope: float,
) -> None:
    """Watch a `column` whose score is above the `trigger`, or else count it among the rest."""
    settled = False  # a special column is either barred, or free and so in the working set
    for own in points.coefficient[problem, : points.size[problem]]:
        settled |= own == column
    for own in data.special_column[problem]:
        settled |= own == column
    if settled:
        return
    part, slot = PRODUCTS if column >= data.mains else MAINS, bounds.weakest[problem]
    weight = data.scales[problem, 0] * data.patterns[data.pattern[problem], column]
    # A gradient within the tolerance violates nothing, however small its threshold.
    if abs(slope) <= max(bounds.to_beat[problem] * weight, data.tol / 2):
        _leave_out(bounds, problem, part, slope, weight)
        return
    if slot == points.size[problem]:
        points.size[problem] += 1
    else:
        _leave_out(bounds, problem, part, points.slope[problem, slot], points.weight[problem, slot])
    points.coefficient[problem, slot], points.weight[problem, slot] = column, weight
    points.value[problem, slot] = points.previous[problem, slot] = 0
    points.slope[problem, slot] = slope
    curvatures.built[problem] = min(curvatures.built[problem], slot)
    find_weakest(data, points, bounds, problem, part)


@kernel
def entry(points: Points, problem: int) -> float:
    """The ρ below which the first penalised coefficient would enter."""
    highest = 0.0
    for slot in range(1, points.size[problem]):
        if points.weight[problem, slot] > 2 * FREE:
            highest = max(highest, abs(points.slope[problem, slot]) / points.weight[problem, slot])
    return highest
