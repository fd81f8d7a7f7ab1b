"""The iteration on the groups' norms t, the support rule and the leaps. See `overlap`."""

import math

import numpy as np

from ...compiled import dense
from ...compiled.lanes import (
    fill,
    kernel,
    larger,
    load,
    smaller,
    square_root,
    store,
    total,
    where_positive,
    width,
)
from ..overlap import DAMPING, FLOOR, LIFT, NEGLIGIBLE, SMALL, TINY
from .arrays import Grid, Room
from .products import vectors

_MOST_VELOCITY = math.exp(1.5)


@kernel
def spread(grid: Grid, room: Room) -> None:
    """Give each factor its group's `room.figure`, and clear the sums."""
    for factor in range(np.uint64(grid.size[1])):
        room.by_factor[0, factor] = room.figure[np.uint64(grid.group[factor])]
    for sums in range(1, 3):
        dense.clear(room.by_factor[sums], grid.size[1])
    dense.clear(room.sums, len(room.sums))
    dense.clear(room.shares, len(room.sums))


@kernel
def collect(grid: Grid, room: Room) -> None:
    """Add the sums down the lines to their factors' groups."""
    for factor in range(np.uint64(grid.size[1])):
        group = np.uint64(grid.group[factor])
        room.sums[group] += room.by_factor[1, factor]
        room.shares[group] += room.by_factor[2, factor]


@kernel
def set_norms(grid: Grid, room: Room, point: np.ndarray, out: np.ndarray) -> None:
    spread(grid, room)
    for line in range(grid.size[0]):
        along = fill(point, 0)
        for place in vectors(grid, line):
            squares = load(point, (line, place)) * load(point, (line, place))
            store(room.by_factor, (1, place), load(room.by_factor, (1, place)) + squares)
            along += squares
        room.sums[grid.group[grid.leader[line]]] += total(along)
    collect(grid, room)
    for group in range(0, len(out), width(out)):
        store(out, group, square_root(load(room.sums, group)))


@kernel
def spread_ridges(grid: Grid, room: Room) -> None:
    for group in range(0, len(room.t), width(room.t)):
        store(room.figure, group, load(room.radius, group) / load(room.t, group))
    spread(grid, room)


@kernel
def iterate(grid: Grid, room: Room, curvature: float, hurry: bool, first: bool) -> None:
    """One step on t, for `grid.force`. To `hurry` is to have momentum, from a `first` step on."""
    spread_ridges(grid, room)
    by_factor, like = room.by_factor, room.t
    for line in range(grid.size[0]):
        own = fill(like, by_factor[0, grid.leader[line]])
        sums = shares = fill(like, 0)
        for place in vectors(grid, line):
            stiffness = load(grid.metric, (line, place)) * curvature
            softness = 1.0 / (load(by_factor, (0, place)) + own + stiffness)
            point = load(grid.force, (line, place)) * softness
            squares = point * point
            share = squares * LIFT * softness
            store(by_factor, (1, place), load(by_factor, (1, place)) + squares)
            store(by_factor, (2, place), load(by_factor, (2, place)) + share)
            sums, shares = sums + squares, shares + share
        room.sums[grid.group[grid.leader[line]]] += total(sums)
        room.shares[grid.group[grid.leader[line]]] += total(shares)
    collect(grid, room)

    one = fill(like, 1)
    for group in range(0, len(like), width(like)):
        t, sums, radius = load(room.t, group), load(room.sums, group), load(room.radius, group)
        elasticity = load(room.figure, group) * load(room.shares, group) * (1 / LIFT) / sums
        slack = smaller(DAMPING, larger(1e-6, where_positive(sums, 1.0 - elasticity, one)))
        factor = smaller(100.0, larger(0.1, 1.0 + DAMPING * (square_root(sums) / t - 1.0) / slack))
        if hurry:
            if first:  # only small groups that lean on each other need momentum
                store(room.inertia, group, smaller(radius - t * (curvature / SMALL), slack - 0.2))
            velocity = smaller(
                _MOST_VELOCITY, larger(1 / _MOST_VELOCITY, load(room.velocity, group))
            )
            agreeing = smaller((velocity - 1.0) * (factor - 1.0), load(room.inertia, group))
            factor *= where_positive(agreeing, velocity, one)
            store(room.velocity, group, factor)
        store(room.t, group, where_positive(radius, larger(FLOOR, t * factor), one))


@kernel
def zero_below(room: Room) -> float:
    """The norm up to which a group is zero: the lower end of the widest gap among `room.norms`."""
    cut = lower = FLOOR
    widest = 0.0
    while lower <= NEGLIGIBLE:
        upper = 1.0
        for group in range(len(room.norms)):
            if room.radius[group] > 0 and lower < room.norms[group] < upper:
                upper = room.norms[group]
        if upper / lower > widest:
            cut, widest = lower, upper / lower
        lower = upper
    return cut


@kernel
def set_leaps(room: Room, curvature: float, turn: int) -> None:
    """`overlap.leap`, from `room.norms`."""
    for group in range(len(room.t)):
        room.leap[group] = 1
    bound = SMALL / (1.0, 20.0, 400.0)[turn % 3] / curvature
    for tiny in (False, True):
        push = squares = 0.0
        for group in range(len(room.t)):
            t, radius, norm = room.t[group], room.radius[group], float(room.norms[group])
            member = t < TINY if tiny else TINY <= t < bound * radius
            room.figure[group] = member and radius > 0 and t > 1.001 * FLOOR
            if room.figure[group] and norm > 0:
                push += norm * radius * min(max(1 - t / norm, -0.03), 0.03)
                squares += norm * norm
        # Tiny groups only climb: pressed onto the floor, they would lose their balance.
        change = max(push / (curvature * squares), 0.0 if tiny else -0.7) if squares else 0.0
        for group in range(len(room.t)):
            room.leap[group] += change * room.figure[group]
