"""One round for a block: certify each problem from its full gradient, and solve it further.

A problem that has converged is recorded and moves to its next ρ at once. The gradient that
certified it also says which coefficients are about to enter there.
"""

import math

import numpy as np

from ...compiled.lanes import kernel
from ...compiled.references import refer_to
from ..tuning_constants import FORESIGHT, LEAST_CANDIDATES, MARGIN
from . import bounds as wide
from . import gradients, newton, sets
from .arrays import Bounds, Curvatures, Data, Journey, Points, Scratch
from .panels import Panels, ScanRoom
from .sets import ACTIVE, FOUND


@kernel
def _certify(
    data: Data, points: Points, journey: Journey, work: Scratch, problem: int, gradient: np.ndarray
) -> None:
    """Record the problem at every next ρ where its point is an answer."""
    first = journey.stage[problem]
    while journey.stage[problem] < len(journey.rhos):
        rho = journey.rhos[journey.stage[problem]]
        violation = sets.inside_violation(points, problem, rho)
        exhausted = journey.rounds[problem] >= data.max_rounds
        if violation <= data.tol or exhausted:
            violation = max(violation, sets.largest_excess(gradient, work.penalties, rho))
        if not math.isfinite(points.loss[problem]):
            violation = math.nan
        if not (
            (violation <= data.tol or exhausted)
            and sets.record(data, points, journey, problem, violation)
        ):
            break
    if journey.stage[problem] > first + 1:
        sets.stay(points, problem)


@kernel
def _keep(points: Points, kept: np.ndarray, problem: int, gradient: np.ndarray) -> None:
    """Copy the gradient that `begin_scan` has taken apart."""
    for index in range(np.uint64(len(kept))):
        kept[index] = gradient[index]
    for slot in range(points.size[problem]):
        kept[points.coefficient[problem, slot]] = points.slope[problem, slot]


@kernel
def _round(
    data: Data, points: Points, curvatures: Curvatures, journey: Journey, work: Scratch
) -> None:
    """Take the active problems one round further, and leave their gradients in their new order."""
    going, outputs = 0, len(work.predictor)
    coefficients = len(work.penalties)
    stride = data.gram.shape[1] if len(data.gram) else coefficients
    for place in range(journey.counts[ACTIVE]):
        problem = journey.active[place]
        gradient = journey.gradients[place * stride :]
        begun = journey.rounds[problem] >= 0
        if begun:
            sets.begin_scan(data, points, work, problem, gradient)
            if len(journey.entries):
                journey.entries[problem] = sets.entry(gradient, work.penalties)
            _certify(data, points, journey, work, problem, gradient)
        if journey.stage[problem] == len(journey.rhos) or journey.stop[0]:
            if len(journey.kept):
                _keep(points, journey.kept[problem], problem, gradient)
            continue
        rho = journey.rhos[journey.stage[problem]]
        if begun:
            arriving = journey.rounds[problem] == 0 and math.isfinite(points.last_rho[problem])
            fall = max(points.last_rho[problem] - rho, 0.0) if arriving else 0.0
            cutoff = MARGIN * max(rho - FORESIGHT * fall, rho / 2)
            sets.drop_idle(points, curvatures, work, problem, gradient, cutoff)
            wanted = max(LEAST_CANDIDATES, points.size[problem] // 2)
            sets.add_candidates(data, points, work, problem, gradient, wanted, cutoff)
            if arriving:
                sets.extrapolate(points, problem, outputs, rho)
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
    data: Data,
    points: Points,
    curvatures: Curvatures,
    bounds: Bounds,
    panels: Panels,
    room: ScanRoom,
    journey: Journey,
    work: Scratch,
    rounds: int,
) -> None:
    """Take up to `rounds` rounds. It returns early if another could outgrow the arrays."""
    for _ in range(rounds):
        block, state = (refer_to(data), refer_to(points), refer_to(curvatures)), refer_to(journey)
        if len(bounds.rest):
            wide.take_round(
                block[0],
                block[1],
                block[2],
                refer_to(bounds),
                refer_to(panels),
                refer_to(room),
                state,
                refer_to(work),
            )
        else:
            _round(block[0], block[1], block[2], state, refer_to(work))
        size = 0
        for own in points.size:
            size = max(size, own)
        cramped = size + LEAST_CANDIDATES > len(work.beta)
        full = journey.counts[FOUND] + size * len(points.size) > len(journey.found_value)
        if cramped or full or not journey.counts[ACTIVE]:
            return
