"""One round for a block of wide problems, which take few full gradients. `watch.py` has the bound.

Main effects and products are bounded apart. Products are most of the columns, and are usually far
from entering, so one gradient of them serves a whole path.
"""

import math

import numpy as np

from ...compiled.lanes import fill, kernel, larger, load, magnitude, most, total, width
from ..tuning_constants import LEAST_CANDIDATES
from ..watch import LEAST_GRADIENT, ROUNDING
from . import newton, panels, sets
from .arrays import Bounds, Curvatures, Data, Journey, Points, Scratch
from .panels import Panels
from .sets import ACTIVE

MAINS, PRODUCTS = range(2)
_WATCHED_PRODUCTS = 4
_AT_ONCE = 4  # gradients


@kernel
def _update_bounds(data: Data, bounds: Bounds, problem: int, residual: np.ndarray) -> None:
    for part in (MAINS, PRODUCTS):
        own = shared = theirs = fill(residual, 0)
        for row in range(0, len(residual), width(residual)):
            now, then = load(residual, row), load(bounds.reference, (problem, part, row))
            inverse = load(bounds.inverse_weights, row)
            own += now * inverse * now
            shared += now * inverse * then
            theirs += then * inverse * then
        alpha = total(shared) / total(theirs)
        apart = math.sqrt(total(own) * (1 + ROUNDING * data.epsilon) - alpha * total(shared))
        bound = abs(alpha) * bounds.rest[problem, part] + bounds.reach[problem, part] * apart
        bounds.bound[problem, part] = bound if bound < math.inf else math.inf  # NaN says nothing


@kernel
def _largest_score(gradient: np.ndarray, penalties: np.ndarray, begin: int, end: int) -> float:
    lanes, largest = width(gradient), fill(gradient, 0)
    whole = begin + (end - begin) // lanes * lanes
    for index in range(begin, whole, lanes):
        score = (magnitude(load(gradient, index)) + LEAST_GRADIENT) / load(penalties, index)
        largest = larger(score, largest)
    found = float(most(largest))
    for index in range(whole, end):
        found = max(found, (abs(gradient[index]) + LEAST_GRADIENT) / penalties[index])
    return found


@kernel
def _is_certified(data: Data, points: Points, bounds: Bounds, problem: int, rho: float) -> bool:
    outside = max(bounds.bound[problem, MAINS], bounds.bound[problem, PRODUCTS])
    return outside <= rho and sets.inside_violation(points, problem, rho) <= data.tol


@kernel
def _go_on(
    data: Data,
    points: Points,
    curvatures: Curvatures,
    bounds: Bounds,
    journey: Journey,
    work: Scratch,
    problem: int,
) -> int:
    """Walk down the grid while the bounds certify. Returns the columns to scan then, or 0.

    Its residual is left in `journey.residuals`, after the rows of those whose gradients are taken.
    """
    row = _AT_ONCE + problem
    while journey.stage[problem] < len(journey.rhos) and not journey.stop[0]:
        rho = journey.rhos[journey.stage[problem]]
        arriving = journey.rounds[problem] == 0 and math.isfinite(points.last_rho[problem])
        if not _is_certified(data, points, bounds, problem, rho):
            if arriving:
                sets.extrapolate(points, problem, 1, rho)
            out = (journey.residuals[row:], journey.gradients[0:])
            newton.solve(
                data, points, curvatures, work, problem, rho, data.max_rounds, out, journey.stop
            )
            journey.rounds[problem] += 1
            _update_bounds(data, bounds, problem, journey.residuals[row])
            if not _is_certified(data, points, bounds, problem, rho):
                last_round = journey.rounds[problem] >= data.max_rounds
                only_mains = bounds.bound[problem, PRODUCTS] <= rho and not last_round
                return data.mains if only_mains else len(data.means)
        elif arriving:
            sets.stay(points, problem)
        if not sets.record(points, journey, problem, sets.inside_violation(points, problem, rho)):
            break
    return 0


@kernel
def _scan(
    data: Data,
    points: Points,
    curvatures: Curvatures,
    bounds: Bounds,
    journey: Journey,
    work: Scratch,
    problem: int,
    vector: int,
    end: int,
) -> None:
    """Certify by the gradients of the first `end` columns, and renew bounds and candidates."""
    gradient, residual = journey.gradients[vector * len(data.means) :], journey.residuals[vector]
    sets.begin_scan(data, points, work, problem, gradient, end)
    rho, penalties = journey.rhos[journey.stage[problem]], work.penalties[:end]
    violation = sets.inside_violation(points, problem, rho)
    violation = max(violation, sets.largest_excess(gradient, penalties, rho))
    if len(journey.entries):
        journey.entries[problem] = sets.entry(gradient, penalties)
    if violation <= data.tol or journey.rounds[problem] >= data.max_rounds:
        sets.record(points, journey, problem, violation)

    sets.drop_idle(points, curvatures, work, problem, gradient, end, math.inf)
    growth = points.size[problem] // 2
    for part in range(2 if end == len(data.means) else 1):
        span = (data.mains, end) if part == PRODUCTS else (1, data.mains)
        wanted = max(_WATCHED_PRODUCTS if part == PRODUCTS else LEAST_CANDIDATES, growth)
        sets.add_candidates(data, points, work, problem, gradient, span, wanted, 0.0)
        for slot in range(points.size[problem]):  # the working set needs no bound
            work.penalties[points.coefficient[problem, slot]] = math.inf
        rest = _largest_score(gradient, work.penalties, span[0], span[1])
        bounds.rest[problem, part] = bounds.bound[problem, part] = rest
        for row in range(len(residual)):
            bounds.reference[problem, part, row] = residual[row]


@kernel
def take_round(
    data: Data,
    points: Points,
    curvatures: Curvatures,
    bounds: Bounds,
    laid_out: Panels,
    journey: Journey,
    work: Scratch,
) -> None:
    """Take each active problem as far as its bounds go, and scan those that then need it."""
    active = journey.counts[ACTIVE]
    for place in range(active):
        problem = journey.active[place]
        journey.to_scan[problem] = _go_on(data, points, curvatures, bounds, journey, work, problem)
    for end in (len(data.means), data.mains):
        waiting = 0
        for place in range(active + 1):
            problem = journey.active[min(place, active - 1)]
            if place < active and journey.to_scan[problem] == end:
                journey.to_scan[problem], work.waiting[waiting] = 0, problem
                for row in range(journey.residuals.shape[1]):
                    journey.residuals[waiting, row] = journey.residuals[_AT_ONCE + problem, row]
                waiting += 1
            if waiting == _AT_ONCE or (waiting and place == active):
                columns = len(data.means)
                panels.compute(
                    laid_out,
                    work.partial,
                    journey.residuals,
                    journey.gradients,
                    columns,
                    end < columns,
                    journey.stop,
                )
                for vector in range(0 if journey.stop[0] else waiting):
                    own = work.waiting[vector]
                    _scan(data, points, curvatures, bounds, journey, work, own, vector, end)
                waiting = 0
    going = 0
    for place in range(active):
        problem = journey.active[place]
        if journey.stage[problem] < len(journey.rhos) and not journey.stop[0]:
            journey.active[going] = problem
            going += 1
    journey.counts[ACTIVE] = going
