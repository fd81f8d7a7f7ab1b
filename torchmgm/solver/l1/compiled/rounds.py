"""One round for a block: certify each problem from its full gradient, and solve it further.

A problem that has converged is recorded and moves to its next ρ at once. The gradient that
certified it also says which coefficients are about to enter there.
"""

import math

import numpy as np

from ...compiled.lanes import any_positive, fill, kernel, larger, load, magnitude, most, width
from ...compiled.references import refer_to
from ..tuning_constants import FORESIGHT, LEAST_CANDIDATES, LONGEST_EXTRAPOLATION, MARGIN
from . import gradients, newton
from .arrays import Curvatures, Data, Journey, Points, Scratch
from .quadratic import gap

ACTIVE, FOUND, ANSWERS = range(3)  # the places in `Journey.counts`


@kernel
def _largest_excess(gradient: np.ndarray, penalties: np.ndarray, rho: float) -> float:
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
def _record(data: Data, points: Points, journey: Journey, problem: int, violation: float) -> None:
    stage, penalty, found = journey.stage[problem], 0.0, journey.counts[FOUND]
    for slot in range(points.size[problem]):
        index, value = points.coefficient[problem, slot], points.value[problem, slot]
        if value != 0:
            penalty += data.penalties[problem, index] * abs(value)
            journey.found_place[0, found] = stage * len(points.size) + problem
            journey.found_place[1, found], journey.found_value[found] = index, value
            found += 1
    journey.figures[0, stage, problem] = points.loss[problem]
    journey.figures[1, stage, problem] = points.loss[problem] + journey.rhos[stage] * penalty
    journey.figures[2, stage, problem] = violation
    journey.figures[3, stage, problem] = journey.rounds[problem]
    journey.counts[FOUND], journey.counts[ANSWERS] = found, journey.counts[ANSWERS] + 1


@kernel
def _certify(
    data: Data, points: Points, journey: Journey, work: Scratch, problem: int, gradient: np.ndarray
) -> None:
    """Record the problem at every next ρ where its point is an answer.

    The working set's gradients go to `work.gradient`, and leave zeros in `gradient`.
    """
    size, penalties, moved = points.size[problem], data.penalties[problem], False
    for slot in range(size):
        index = points.coefficient[problem, slot]
        work.gradient[slot], gradient[index] = gradient[index], 0
    while journey.stage[problem] < len(journey.rhos):
        rho, violation = journey.rhos[journey.stage[problem]], 0.0
        for slot in range(size):
            threshold = rho * penalties[points.coefficient[problem, slot]]
            violation = max(
                violation, gap(work.gradient[slot], points.value[problem, slot], threshold)
            )
        exhausted = journey.rounds[problem] >= data.max_rounds
        if violation <= data.tol or exhausted:
            violation = max(violation, _largest_excess(gradient, penalties, rho))
        if not math.isfinite(points.loss[problem]):
            violation = math.nan
        room = journey.counts[FOUND] + size <= len(journey.found_value)
        if not ((violation <= data.tol or exhausted) and room):
            break
        _record(data, points, journey, problem, violation)
        # Of several answers at one point, the line to follow starts at the last but one.
        for slot in range(size if moved else 0):
            points.previous[problem, slot] = points.value[problem, slot]
        points.previous_rho[problem], points.last_rho[problem] = points.last_rho[problem], rho
        journey.stage[problem] += 1
        journey.rounds[problem], moved = 0, True


@kernel
def _keep(
    points: Points, kept: np.ndarray, work: Scratch, problem: int, gradient: np.ndarray
) -> None:
    """Copy the gradient that `_certify` has taken apart."""
    for index in range(np.uint64(len(kept))):
        kept[index] = gradient[index]
    for slot in range(points.size[problem]):
        kept[points.coefficient[problem, slot]] = work.gradient[slot]


@kernel
def _extrapolate(points: Points, problem: int, outputs: int, rho: float) -> None:
    """Follow the line through the last two answers, stopping coefficients at zero."""
    last, value = points.last_rho[problem], points.value[problem]
    pace = (rho - last) / (last - points.previous_rho[problem])
    pace = min(pace, LONGEST_EXTRAPOLATION) if pace > 0 else 0.0
    for slot in range(points.size[problem]):
        ahead = value[slot] + pace * (value[slot] - points.previous[problem, slot])
        points.previous[problem, slot] = value[slot]
        value[slot] = ahead if slot < outputs or ahead * value[slot] > 0 else 0


@kernel
def _drop_idle(
    data: Data, points: Points, curvatures: Curvatures, work: Scratch, problem: int, cutoff: float
) -> None:
    """Free the slots that are zero and not about to enter. The last slot takes each one's place."""
    index = points.coefficient[problem]
    value = points.value[problem]
    previous = points.previous[problem]
    hessian = curvatures.hessian[problem]
    last = points.size[problem] - 1
    for slot in range(last, len(work.predictor) - 1, -1):
        if (
            value[slot] == 0
            and abs(work.gradient[slot]) <= cutoff * data.penalties[problem, index[slot]]
        ):
            index[slot], value[slot], previous[slot] = index[last], value[last], previous[last]
            if curvatures.built[problem] > last:
                for other in range(last):
                    hessian[slot, other] = hessian[other, slot] = hessian[last, other]
                hessian[slot, slot] = hessian[last, last]
            curvatures.built[problem] = min(
                curvatures.built[problem], last if curvatures.built[problem] > last else slot
            )
            last -= 1
    points.size[problem] = last + 1


@kernel
def _add_candidates(
    data: Data, points: Points, work: Scratch, problem: int, gradient: np.ndarray, cutoff: float
) -> None:
    """Give slots to the coefficients that would enter at the highest ρ, down to `cutoff`."""
    size, penalties, scores = points.size[problem], data.penalties[problem], work.step
    index = points.coefficient[problem, size:]
    room = min(max(LEAST_CANDIDATES, size // 2), len(index))
    count = 0
    lanes = width(gradient)
    for first in range(0, len(penalties), lanes):
        whole = first + lanes <= len(penalties)
        if whole and not any_positive(
            magnitude(load(gradient, first)) - cutoff * load(penalties, first)
        ):
            continue
        for candidate in range(first, min(first + lanes, len(penalties))):
            # A gradient within the tolerance violates nothing, however small its threshold.
            if abs(gradient[candidate]) > max(cutoff * penalties[candidate], data.tol / 2):
                score = abs(gradient[candidate]) / penalties[candidate]
                place = min(count, room - 1)
                while place and scores[place - 1] < score:
                    scores[place] = scores[place - 1]
                    index[place] = index[place - 1]
                    place -= 1
                scores[place], index[place] = score, candidate
                count = min(count + 1, room)
                if count == room:
                    cutoff = scores[room - 1]
    for slot in range(size, size + count):
        points.value[problem, slot] = points.previous[problem, slot] = 0
    points.size[problem] = size + count


@kernel
def _round(
    data: Data, points: Points, curvatures: Curvatures, journey: Journey, work: Scratch
) -> None:
    """Take the active problems one round further, and leave their gradients in their new order."""
    going, outputs = 0, len(work.predictor)
    stride = data.gram.shape[1] if len(data.gram) else data.penalties.shape[1]
    for place in range(journey.counts[ACTIVE]):
        problem = journey.active[place]
        gradient = journey.gradients[place * stride :]
        begun = journey.rounds[problem] >= 0
        if begun:
            _certify(data, points, journey, work, problem, gradient)
        if journey.stage[problem] == len(journey.rhos) or journey.stop[0]:
            if len(journey.kept):
                _keep(points, journey.kept[problem], work, problem, gradient)
            continue
        rho = journey.rhos[journey.stage[problem]]
        if begun:
            arriving = journey.rounds[problem] == 0 and math.isfinite(points.last_rho[problem])
            fall = max(points.last_rho[problem] - rho, 0.0) if arriving else 0.0
            cutoff = MARGIN * max(rho - FORESIGHT * fall, rho / 2)
            _drop_idle(data, points, curvatures, work, problem, cutoff)
            _add_candidates(data, points, work, problem, gradient, cutoff)
            if arriving:
                _extrapolate(points, problem, outputs, rho)
        steps = data.max_rounds if begun else journey.first_steps
        out = (journey.residuals[going * outputs :], journey.gradients[going * stride :])
        newton.solve(data, points, curvatures, work, problem, rho, steps, out, journey.stop)
        journey.rounds[problem] += 1
        journey.active[going] = problem
        going += 1
    journey.counts[ACTIVE] = going
    if not len(data.gram) and not journey.first_steps:
        gradients.compute(data, journey, work, going * outputs)


def advance(
    data: Data, points: Points, curvatures: Curvatures, journey: Journey, work: Scratch, rounds: int
) -> None:
    """Take up to `rounds` rounds. It returns early if another could outgrow the arrays."""
    for _ in range(rounds):
        _round(
            refer_to(data),
            refer_to(points),
            refer_to(curvatures),
            refer_to(journey),
            refer_to(work),
        )
        size = 0
        for own in points.size:
            size = max(size, own)
        cramped = size + LEAST_CANDIDATES > len(work.beta)
        full = journey.counts[FOUND] + size * len(points.size) > len(journey.found_value)
        if cramped or full or not journey.counts[ACTIVE]:
            return
