"""Keep the columns that are nearest to entering in a wide problem's working set.

A scan shows a problem only the gradients above its `trigger`. A column whose score, the gradient
over its weight, beats that of the weakest watched one takes its slot. The others make the `rest`.
"""

import math

import numpy as np

from ...compiled.lanes import fill, kernel, larger, load, most, store, width
from ..tuning_constants import LEAST_CANDIDATES
from ..weights import FREE
from .arrays import Bounds, Data, Points

MAINS, PRODUCTS = range(2)
_WATCHED_PRODUCTS = 4  # they are usually far from entering
# The more are watched, the longer a bound lasts. That pays where a scan costs far more.
_MAINS_FOR_EACH, _MOST_WATCHED = 400, 50


@kernel
def begin(data: Data, points: Points, bounds: Bounds, problem: int, part: int) -> None:
    """Score the columns of `part` that are watched now, and count the vacancies beside them."""
    size, scores, watched, active = points.size[problem], points.score[problem], 0, 0
    for slot in range(0, len(scores), width(scores)):
        store(scores, slot, math.inf)
    for slot in range(1, size):
        weight = points.weight[problem, slot]
        if points.value[problem, slot] != 0:
            active += 1
        elif weight > 2 * FREE and (points.coefficient[problem, slot] >= data.mains) == part:
            watched += 1
            scores[slot] = abs(points.slope[problem, slot]) / weight
    of_mains = max(LEAST_CANDIDATES, min(data.mains // _MAINS_FOR_EACH, _MOST_WATCHED))
    wanted = max(_WATCHED_PRODUCTS if part == PRODUCTS else of_mains, active // 2)
    bounds.vacancies[problem] = min(wanted - watched, len(scores) - size)
    bounds.to_beat[problem] = 0 if bounds.vacancies[problem] > 0 else _lowest(scores, size)
    bounds.rest[problem, part] = 0


@kernel
def _lowest(scores: np.ndarray, size: int) -> float:
    negated = fill(scores, -math.inf)
    for slot in range(0, size, width(scores)):
        negated = larger(0.0 - load(scores, slot), negated)
    return -most(negated)


@kernel
def trigger(bounds: Bounds, problem: int) -> float:
    """A column of a lower score is not worth watching, and violates nothing."""
    return min(bounds.to_beat[problem], bounds.rho[problem])


@kernel
def _leave_out(bounds: Bounds, problem: int, part: int, slope: float, weight: float) -> None:
    bounds.rest[problem, part] = max(bounds.rest[problem, part], abs(slope) / weight)
    bounds.excess[problem] = max(bounds.excess[problem], abs(slope) - bounds.rho[problem] * weight)


@kernel
def consider(
    data: Data,
    points: Points,
    bounds: Bounds,
    problem: int,
    column: int,
    slope: float,
) -> None:
    """Watch a `column` whose score is above the `trigger`, or else count it among the rest."""
    size, scores = points.size[problem], points.score[problem]
    settled = False  # a special column is either barred, or free and so in the working set
    for own in points.coefficient[problem, :size]:
        settled |= own == column
    for own in data.special_column[problem]:
        settled |= own == column
    if settled:
        return
    part = PRODUCTS if column >= data.mains else MAINS
    weight = data.scales[problem, 0] * data.patterns[data.pattern[problem], column]
    # A gradient within the tolerance violates nothing, however small its threshold.
    if not abs(slope) > max(bounds.to_beat[problem] * weight, data.tol / 2):
        _leave_out(bounds, problem, part, slope, weight)
        return
    slot = size
    if bounds.vacancies[problem] > 0:
        bounds.vacancies[problem] -= 1
        points.size[problem] += 1
    else:
        for watched in range(size):
            slot = watched if scores[watched] == bounds.to_beat[problem] else slot
        _leave_out(bounds, problem, part, points.slope[problem, slot], points.weight[problem, slot])
    points.coefficient[problem, slot], points.weight[problem, slot] = column, weight
    points.value[problem, slot] = points.previous[problem, slot] = 0
    points.slope[problem, slot], scores[slot] = slope, abs(slope) / weight
    if bounds.vacancies[problem] <= 0:
        bounds.to_beat[problem] = _lowest(scores, points.size[problem])


@kernel
def entry(points: Points, problem: int) -> float:
    """The ρ below which the first penalised coefficient would enter."""
    highest = 0.0
    for slot in range(1, points.size[problem]):
        if points.weight[problem, slot] > 2 * FREE:
            highest = max(highest, abs(points.slope[problem, slot]) / points.weight[problem, slot])
    return highest
