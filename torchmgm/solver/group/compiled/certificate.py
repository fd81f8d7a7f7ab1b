"""The optimality conditions on the whole grid, as `GroupDescent` checks them."""

import math

from ...compiled.lanes import (
    fill,
    kernel,
    larger,
    load,
    magnitude,
    most,
    store,
    where_positive,
)
from ..descent import SETTLING_STEPS, SLIGHT_OVERLOAD
from ..overlap import FLOOR
from . import norms
from .arrays import Grid, Room, Sample
from .products import measure, predict, set_force, vectors


@kernel
def _prune(grid: Grid, room: Room) -> None:
    """Put the point in `grid.spare`, with exact zeros by the support rule."""
    cut = norms.zero_below(room)
    for group in range(len(room.t)):
        room.figure[group] = room.norms[group] > cut or room.radius[group] == 0
    norms.spread(grid, room)
    for line in range(grid.size[0]):
        own = room.by_factor[0, grid.leader[line]]
        for place in vectors(grid, line):
            kept = load(room.by_factor, (0, place)) * own
            store(grid.spare, (line, place), load(grid.point, (line, place)) * kept)


@kernel
def _add_pruned(grid: Grid, times: float) -> None:
    for line in range(grid.size[0]):
        for place in vectors(grid, line):
            pull = load(grid.metric, (line, place)) * load(grid.spare, (line, place)) * times
            store(grid.force, (line, place), load(grid.force, (line, place)) + pull)


@kernel
def _settle_zero_groups(grid: Grid, room: Room, curvature: float) -> None:
    """Let the zero groups' t share out the force on columns that the last steps did not see."""
    for group in range(len(room.t)):
        room.load[group] = room.t[group]
    _add_pruned(grid, curvature)
    for _ in range(SETTLING_STEPS):
        norms.iterate(grid, room, curvature, False, False)
    _add_pruned(grid, -curvature)
    for group in range(len(room.t)):
        if room.norms[group] > 0:
            room.t[group] = room.load[group]


@kernel
def _balance(grid: Grid, room: Room, shared: Grid) -> tuple[float, float]:
    """`overlap.balance`. Returns the violation, and that of the non-zero coefficients alone."""
    zero, unit_force = fill(grid.force, 0), shared.force
    for group in range(len(room.t)):
        room.figure[group] = room.radius[group] / room.norms[group] if room.norms[group] else 0
    norms.spread(grid, room)
    for line in range(grid.size[0]):
        own = room.by_factor[0, grid.leader[line]]
        for place in vectors(grid, line):
            held = (load(room.by_factor, (0, place)) + own) * load(grid.spare, (line, place))
            store(grid.force, (line, place), load(grid.force, (line, place)) - held)

    for group in range(len(room.t)):
        room.figure[group] = room.radius[group] / room.t[group] * FLOOR * (room.norms[group] == 0)
    norms.spread(grid, room)
    for line in range(grid.size[0]):
        own = room.by_factor[0, grid.leader[line]]
        for place in vectors(grid, line):
            holders = load(room.by_factor, (0, place)) + own
            share = where_positive(holders, load(grid.force, (line, place)) / holders, zero)
            store(unit_force, (line, place), share)
    norms.set_norms(grid, room, unit_force, room.load)

    for group in range(len(room.t)):
        room.load[group] *= room.figure[group]
        if room.load[group] > room.radius[group]:
            room.figure[group] *= room.radius[group] / room.load[group]
    norms.spread(grid, room)
    worst = inside = zero
    for line in range(grid.size[0]):
        own = room.by_factor[0, grid.leader[line]]
        for place in vectors(grid, line):
            at = line, place
            held = (load(room.by_factor, (0, place)) + own) * load(unit_force, at)
            # An empty place gives NaN, which these pass over.
            violation = magnitude(load(grid.force, at) - held) / load(grid.unit, at)
            worst = larger(violation, worst)
            inside = larger(
                where_positive(magnitude(load(grid.spare, at)), violation, zero), inside
            )
    return most(worst), most(inside)


@kernel
def check(
    sample: Sample,
    whole: Grid,
    part: Grid,
    room: Room,
    problem: int,
    curvature: float,
    tries: int,
    balanced: bool,
) -> tuple[float, float, float, bool]:
    """The loss, objective and violation at the pruned point, which is left in `whole.spare`.

    The last result says whether only the certificate of the zero groups is wanting.
    """
    norms.set_norms(whole, room, whole.point, room.norms)
    norms.set_leaps(room, curvature, tries)
    _prune(whole, room)
    norms.set_norms(whole, room, whole.spare, room.norms)
    predict(whole, room, whole.spare, room.fitted[0])
    objective = loss = measure(sample, room, problem, room.fitted[0], room.residuals[0])
    set_force(whole, room, room.residuals[0], False)
    if not balanced:
        _settle_zero_groups(whole, room, curvature)
    violation, inside = _balance(whole, room, part)
    overload = largest = 0.0
    for group in range(len(room.t)):
        objective += room.radius[group] * room.norms[group]
        overload = max(overload, room.load[group] - room.radius[group])
        largest = max(largest, room.radius[group])
    doubtful = inside <= sample.tol < violation and overload < SLIGHT_OVERLOAD * largest
    return loss, objective, violation if math.isfinite(loss) else math.nan, doubtful
