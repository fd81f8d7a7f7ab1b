"""What a full gradient says of one problem: its distance from optimal, and its next working set."""

import math

import numpy as np

from ...compiled.lanes import any_positive, fill, kernel, larger, load, magnitude, most, width
from ...engine import LEAST_LOSS
from ..tuning_constants import LONGEST_EXTRAPOLATION
from ..weights import FREE
from .arrays import Curvatures, Data, Journey, Points, Scratch

ACTIVE, FOUND, ANSWERS = range(3)  # the places in `Journey.counts`


@kernel
def begin_scan(
    data: Data, points: Points, work: Scratch, problem: int, gradient: np.ndarray
) -> None:
    """List the weights of all coefficients, and take out the set's gradients."""
    columns, pattern = len(data.means), data.patterns[data.pattern[problem]]
    for output in range(len(work.predictor)):
        own, scale = work.penalties[output * columns :], data.scales[problem, output]
        for column in range(np.uint64(columns)):
            own[column] = scale * pattern[column]
        for place in range(data.special_column.shape[1] if math.isfinite(scale) else 0):
            own[data.special_column[problem, place]] = data.special_weight[problem, place]
        own[0] = FREE
    for slot in range(points.size[problem]):
        index = points.coefficient[problem, slot]
        points.slope[problem, slot], gradient[index] = gradient[index], 0


@kernel
def largest_excess(gradient: np.ndarray, penalties: np.ndarray, rho: float) -> float:
    """The most that any gradient exceeds its threshold by."""
    lanes, largest = width(gradient), fill(gradient, 0)
    whole = len(penalties) // lanes * lanes
    for index in range(0, whole, lanes):
        largest = larger(magnitude(load(gradient, index)) - rho * load(penalties, index), largest)
    excess = float(most(largest))
    for index in range(whole, len(penalties)):
        excess = max(excess, abs(gradient[index]) - rho * penalties[index])
    return excess


@kernel
def entry(gradient: np.ndarray, penalties: np.ndarray) -> float:
    """The ρ below which the first penalised coefficient would enter."""
    highest = 0.0
    for index in range(len(penalties)):
        if abs(gradient[index]) > highest * penalties[index] and penalties[index] > 2 * FREE:
            highest = abs(gradient[index]) / penalties[index]
    return highest


@kernel
def inside_violation(points: Points, problem: int, rho: float) -> float:
    """The largest KKT violation on the working set."""
    violation = 0.0
    for slot in range(points.size[problem]):
        threshold = rho * points.weight[problem, slot]
        slope, value = points.slope[problem, slot], points.value[problem, slot]
        if_zero, otherwise = abs(slope) - threshold, abs(slope + math.copysign(threshold, value))
        violation = max(violation, if_zero if value == 0 else otherwise)
    return violation if math.isfinite(points.loss[problem]) else math.nan


@kernel
def _is_hopeless(data: Data, journey: Journey, problem: int, loss: float, terms: int) -> bool:
    """See `Patience`."""
    leaving = journey.leaving
    deviance = math.log(max(loss, LEAST_LOSS)) if data.quadratic else 2 * loss
    criterion = leaving.rows * deviance + leaving.price * terms
    journey.least[problem] = min(journey.least[problem], criterion)
    turned_up = criterion > journey.least[problem] + leaving.margin
    return journey.stage[problem] > 0 and (turned_up or terms > leaving.most_terms)


@kernel
def record(data: Data, points: Points, journey: Journey, problem: int, violation: float) -> bool:
    """Take the problem's point for its answer, and move to the next ρ.

    False if there is no room.
    """
    stage, penalty, found = journey.stage[problem], 0.0, journey.counts[FOUND]
    if found + points.size[problem] > len(journey.found_value):
        return False
    terms = 0
    for slot in range(points.size[problem]):
        index, value = points.coefficient[problem, slot], points.value[problem, slot]
        if value != 0:
            penalty += points.weight[problem, slot] * abs(value)
            journey.found_place[0, found] = stage * len(points.size) + problem
            journey.found_place[1, found], journey.found_value[found] = index, value
            found += 1
            terms += points.weight[problem, slot] > 2 * FREE
    rho = journey.rhos[stage]
    journey.figures[0, stage, problem] = points.loss[problem]
    journey.figures[1, stage, problem] = points.loss[problem] + rho * penalty
    journey.figures[2, stage, problem] = violation
    journey.figures[3, stage, problem] = journey.rounds[problem]
    hopeless = _is_hopeless(data, journey, problem, points.loss[problem], terms)
    ahead = len(journey.rhos) if hopeless else stage + 1
    for skipped in range(stage + 1, ahead):
        journey.figures[0, skipped, problem] = math.nan
    journey.counts[FOUND] = found
    journey.counts[ANSWERS] += ahead - stage
    points.previous_rho[problem], points.last_rho[problem] = points.last_rho[problem], rho
    journey.stage[problem], journey.rounds[problem] = ahead, 0
    return True


@kernel
def stay(points: Points, problem: int) -> None:
    """Of several answers at one point, the line to follow starts at the last but one."""
    for slot in range(points.size[problem]):
        points.previous[problem, slot] = points.value[problem, slot]


@kernel
def extrapolate(points: Points, problem: int, outputs: int, rho: float) -> None:
    """Follow the line through the last two answers, stopping coefficients at zero."""
    last, value = points.last_rho[problem], points.value[problem]
    pace = (rho - last) / (last - points.previous_rho[problem])
    pace = min(pace, LONGEST_EXTRAPOLATION) if pace > 0 else 0.0
    for slot in range(points.size[problem]):
        ahead = value[slot] + pace * (value[slot] - points.previous[problem, slot])
        points.previous[problem, slot] = value[slot]
        value[slot] = ahead if slot < outputs or ahead * value[slot] > 0 else 0


@kernel
def drop_idle(
    points: Points,
    curvatures: Curvatures,
    work: Scratch,
    problem: int,
    gradient: np.ndarray,
    cutoff: float,
) -> None:
    """Free the slots that are zero and not about to enter.

    Their gradients go back to `gradient`, and the last slot takes each one's place.
    """
    index, value = points.coefficient[problem], points.value[problem]
    previous = points.previous[problem]
    weight = points.weight[problem]
    slope = points.slope[problem]
    hessian, last = curvatures.hessian[problem], points.size[problem] - 1
    for slot in range(last, len(work.predictor) - 1, -1):
        if value[slot] == 0 and abs(slope[slot]) <= cutoff * weight[slot]:
            gradient[index[slot]] = slope[slot]
            index[slot], value[slot], previous[slot] = index[last], value[last], previous[last]
            weight[slot], slope[slot] = weight[last], slope[last]
            if curvatures.built[problem] > last:
                for other in range(last):
                    hessian[slot, other] = hessian[other, slot] = hessian[last, other]
                hessian[slot, slot] = hessian[last, last]
                curvatures.built[problem] = last
            else:
                curvatures.built[problem] = min(curvatures.built[problem], slot)
            last -= 1
    points.size[problem] = last + 1


@kernel
def add_candidates(
    data: Data,
    points: Points,
    work: Scratch,
    problem: int,
    gradient: np.ndarray,
    wanted: int,
    cutoff: float,
) -> None:
    """Give slots to the `wanted` coefficients that would enter first, down to `cutoff`.

    They leave zeros in `gradient`.
    """
    size, penalties, scores = points.size[problem], work.penalties, work.step
    index = points.coefficient[problem, size:]
    room, count, lanes, end = min(wanted, len(index)), 0, width(gradient), len(penalties)
    weakest = 0
    for first in range(0, end if room else 0, lanes):
        whole = first + lanes <= end
        if whole and not any_positive(
            magnitude(load(gradient, first)) - cutoff * load(penalties, first)
        ):
            continue
        for candidate in range(first, min(first + lanes, end)):
            # A gradient within the tolerance violates nothing, however small its threshold.
            slope = abs(gradient[candidate])
            if slope > cutoff * penalties[candidate] and slope > data.tol / 2:
                place = weakest if count == room else count
                scores[place], index[place] = slope / penalties[candidate], candidate
                count = min(count + 1, room)
                if count == room:
                    cutoff = math.inf
                    for other in range(room):
                        weakest = other if scores[other] < cutoff else weakest
                        cutoff = min(cutoff, scores[other])
    for slot in range(size, size + count):
        own = points.coefficient[problem, slot]
        points.value[problem, slot] = points.previous[problem, slot] = 0
        points.weight[problem, slot] = penalties[own]
        points.slope[problem, slot], gradient[own] = gradient[own], 0
    points.size[problem] = size + count
