"""One round for a block of wide problems, which take few full gradients. `watch.py` has the bound.

Main effects and products are bounded apart. Products are most of the columns, and are usually far
from entering, so one gradient of them serves a whole path.
"""

import math

import numpy as np

from ...compiled.lanes import fill, kernel, load, total, width
from ..watch import ROUNDING
from . import newton, sets, watching
from .arrays import Bounds, Curvatures, Data, Journey, Points, Scratch
from .panels import Panels, ScanRoom
from .scan import scan
from .sets import ACTIVE
from .watching import MAINS, PRODUCTS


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
    """Walk down the grid while the bounds certify. Returns how many parts need a scan then.

    Its residual is left in its row of `journey.residuals`.
    """
    curvatures.built[0] = 0  # the Hessian is the last problem's
    while journey.stage[problem] < len(journey.rhos) and not journey.stop[0]:
        rho = journey.rhos[journey.stage[problem]]
        arriving = journey.rounds[problem] == 0 and math.isfinite(points.last_rho[problem])
        if not _is_certified(data, points, bounds, problem, rho):
            if arriving:
                sets.extrapolate(points, problem, 1, rho)
            out = (journey.residuals[problem:], journey.gradients[0:])
            newton.solve(
                data, points, curvatures, work, problem, rho, data.max_rounds, out, journey.stop
            )
            journey.rounds[problem] += 1
            _update_bounds(data, bounds, problem, journey.residuals[problem])
            if not _is_certified(data, points, bounds, problem, rho):
                last_round = journey.rounds[problem] >= data.max_rounds
                only_mains = bounds.bound[problem, PRODUCTS] <= rho and not last_round
                return 1 if only_mains else 2
        elif arriving:
            sets.stay(points, problem)
        if not sets.record(
            data, points, journey, problem, sets.inside_violation(points, problem, rho)
        ):
            break
    return 0


@kernel
def _scan_and_certify(
    data: Data,
    points: Points,
    bounds: Bounds,
    panels: Panels,
    room: ScanRoom,
    journey: Journey,
    count: int,
    parts: int,
) -> None:
    """For the first `count` waiting problems."""
    scan(data, points, bounds, panels, room, journey, count, parts)
    for problem in room.waiting[: 0 if journey.stop[0] else count]:
        violation = sets.inside_violation(points, problem, bounds.rho[problem])
        violation = max(violation, bounds.excess[problem])
        if len(journey.entries):
            journey.entries[problem] = watching.entry(points, problem)
        if violation <= data.tol or journey.rounds[problem] >= data.max_rounds:
            sets.record(data, points, journey, problem, violation)


@kernel
def take_round(
    data: Data,
    points: Points,
    curvatures: Curvatures,
    bounds: Bounds,
    panels: Panels,
    room: ScanRoom,
    journey: Journey,
    work: Scratch,
) -> None:
    """Take each active problem as far as its bounds go, and scan those that then need it."""
    active = journey.counts[ACTIVE]
    for problem in journey.active[:active]:
        journey.to_scan[problem] = _go_on(data, points, curvatures, bounds, journey, work, problem)
    for parts in range(1, 3):
        count = 0
        for place in range(active):
            if journey.to_scan[journey.active[place]] == parts:
                room.waiting[count] = journey.active[place]
                count += 1
            if count == len(room.waiting) or (count and place == active - 1):
                _scan_and_certify(data, points, bounds, panels, room, journey, count, parts)
                count = 0
    going = 0
    for place in range(active):
        problem = journey.active[place]
        if journey.stage[problem] < len(journey.rhos) and not journey.stop[0]:
            journey.active[going] = problem
            going += 1
    journey.counts[ACTIVE] = going
