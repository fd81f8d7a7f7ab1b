"""Predictors and gradients on a grid, four lines at a time, without building a column."""

import numpy as np

from ...compiled import dense, row_losses
from ...compiled.lanes import fill, kernel, load, store, total, width
from ...compiled.layout import STRETCH
from .arrays import Grid, Room, Sample


@kernel
def vectors(grid: Grid, line: int) -> range:
    """The places at which the vectors of a line begin."""
    lanes = width(grid.point)
    return range(grid.span[line, 0] & -lanes, grid.span[line, 1], lanes)


@kernel
def _joint_span(grid: Grid, first: int) -> tuple[int, int]:
    begin, end = grid.size[1], 0
    for line in range(first, min(first + 4, grid.size[0])):
        begin, end = min(begin, grid.span[line, 0]), max(end, grid.span[line, 1])
    return begin, end


@kernel
def predict(grid: Grid, room: Room, point: np.ndarray, fitted: np.ndarray) -> None:
    """Set `fitted` (outputs, rows). `room.totals` get what centring takes off the intercepts."""
    slopes, along, (outputs, rows) = room.tile[0], room.tile[1], fitted.shape
    lanes, lines = width(fitted), grid.size[0]
    for output in range(outputs):
        dense.clear(fitted[output], rows)
        room.totals[output] = 0
    for some in range(0, lines, 4):
        (begin, end), count, size = _joint_span(grid, some), min(4, lines - some), fill(fitted, 0)
        for line in range(some, some + count):
            shift = fill(fitted, 0)
            for place in range(begin & -lanes, end, lanes):
                slope = load(point, (line, place)) * load(grid.unit, (line, place))
                store(slopes, (line - some, place), slope)
                shift, size = shift + slope * load(grid.mean, (line, place)), size + slope * slope
            room.totals[grid.output[line]] += total(shift)
        for first in range(0, rows if total(size) != 0 else 0, STRETCH):
            length = min(STRETCH, rows - first)
            if count == 1:
                dense.combine_one(along, slopes, grid.values, begin, end, first, length)
            else:
                dense.combine(along, slopes, grid.values, begin, end, first, length)
            for line in range(some, some + count):
                own = fitted[grid.output[line], first:]
                leader = grid.values[grid.leader[line], first:]
                for row in range(0, length, lanes):
                    store(
                        own,
                        row,
                        load(own, row) + load(leader, row) * load(along, (line - some, row)),
                    )
    for output in range(outputs):
        for row in range(0, rows, lanes):
            store(fitted, (output, row), load(fitted, (output, row)) - room.totals[output])


@kernel
def measure(
    sample: Sample, room: Room, problem: int, fitted: np.ndarray, residual: np.ndarray
) -> float:
    """The loss. Its weighted slopes go to `residual` (outputs, rows)."""
    loss, (outputs, rows) = 0.0, fitted.shape
    for first in range(0, rows, STRETCH):
        length = min(STRETCH, rows - first)
        for output in range(outputs):
            for row in range(0, length, width(fitted)):
                store(room.predictor, (output, row), load(fitted, (output, first + row)))
        loss += row_losses.on_stretch(sample, room, problem, first, length, residual)
    return loss


@kernel
def set_force(grid: Grid, room: Room, residual: np.ndarray, centred: bool) -> None:
    """`grid.force` becomes the negative gradient, in the scale of the points."""
    scaled, gradient, force = room.tile[0], room.tile[1], grid.force
    lanes, lines, rows = width(force), grid.size[0], residual.shape[1]
    for some in range(0, lines, 4):
        (begin, end), count = _joint_span(grid, some), min(4, lines - some)
        begin &= -lanes
        for first in range(0, rows, STRETCH):
            length = min(STRETCH, rows - first)
            for line in range(some, some + count):
                own = residual[grid.output[line], first:]
                leader = grid.values[grid.leader[line], first:]
                for row in range(0, length, lanes):
                    store(scaled, (line - some, row), load(own, row) * load(leader, row))
            by_row = grid.transposed[first:]
            if count == 1:
                dense.combine_one(gradient, scaled, by_row, 0, length, begin, end - begin)
            else:
                dense.combine(gradient, scaled, by_row, 0, length, begin, end - begin)
            for line in range(some, some + count):
                for place in vectors(grid, line):
                    part = load(gradient, (line - some, place - begin))
                    store(
                        force, (line, place), part + load(force, (line, place)) if first else part
                    )
    for output in range(len(residual)):
        room.totals[output] = force[output, 0] * centred
    for line in range(lines):
        of_intercept = fill(force, room.totals[grid.output[line]])
        for place in vectors(grid, line):
            falling = load(grid.mean, (line, place)) * of_intercept - load(force, (line, place))
            store(force, (line, place), falling * load(grid.unit, (line, place)))
