"""Accelerated proximal gradient on the groups that are in play, as in `proximal_gradient`."""

import numpy as np

from ...compiled import dense
from ...compiled.lanes import fill, kernel, larger, load, magnitude, most, store, total, width
from ..proximal_gradient import CALM, ITERATIONS, LEAST_METRIC, PROX_STEPS
from . import norms
from .arrays import Grid, Room, Sample
from .products import measure, predict, set_force, vectors

# Shares of the tolerance, for the gradient that a step stands for. Under the first the iteration
# turns calm, and under the second it is worth checking.
_NEARLY_THERE, _THERE = 2.0, 0.7
# Most answers come in the first rounds at their ρ, which therefore go on until the steps are small.
# A later round has small groups to balance, and that shows in no step.
_FIRST_ROUNDS, _FIRST_ITERATIONS = 4, 32


@kernel
def take_part(whole: Grid, part: Grid, room: Room) -> None:
    """Copy to `part` the lines and factors of the groups whose `room.figure` is not 0."""
    factors, lines, rows = 0, 0, len(whole.transposed)
    for factor in range(whole.size[1]):
        room.counts[factor] = factors
        if room.figure[whole.group[factor]]:
            if part.factor[factors] != factor or not part.size[1]:  # or else it is there already
                part.factor[factors], part.group[factors] = factor, whole.group[factor]
                for row in range(np.uint64(rows)):
                    value = whole.values[np.uint64(factor), row]
                    part.values[np.uint64(factors), row] = value
                    part.transposed[row, np.uint64(factors)] = value
            factors += 1
    room.counts[whole.size[1]] = factors
    for own in range(whole.size[0]):
        begin, end = room.counts[whole.span[own, 0]], room.counts[whole.span[own, 1]]
        if begin < end and room.figure[whole.group[whole.leader[own]]]:
            part.line[lines], part.output[lines] = own, whole.output[own]
            part.leader[lines] = room.counts[whole.leader[own]]
            part.span[lines, 0], part.span[lines, 1] = begin, end
            for place in range(0, factors, width(part.unit)):
                store(part.unit, (lines, place), 0)
                store(part.point, (lines, place), 0)
                store(part.ahead, (lines, place), 0)
                store(part.spare, (lines, place), 0)
                store(part.metric, (lines, place), LEAST_METRIC)
            for place in range(np.uint64(begin), np.uint64(end)):
                here = (np.uint64(lines), place)
                there = (np.uint64(own), np.uint64(part.factor[place]))
                part.mean[here], part.unit[here] = whole.mean[there], whole.unit[there]
                part.point[here], part.ahead[here] = whole.point[there], whole.ahead[there]
                part.metric[here] = whole.metric[there]
            lines += 1
    part.size[0], part.size[1] = lines, factors


@kernel
def give_back(part: Grid, whole: Grid) -> None:
    for own in range(whole.size[0]):
        dense.clear(whole.point[own], whole.size[1])
        dense.clear(whole.ahead[own], whole.size[1])
    for line in range(part.size[0]):
        for place in range(np.uint64(part.span[line, 0]), np.uint64(part.span[line, 1])):
            here = np.uint64(line), place
            there = np.uint64(part.line[line]), np.uint64(part.factor[place])
            whole.point[there], whole.ahead[there] = part.point[here], part.ahead[here]


@kernel
def _step(grid: Grid, room: Room, curvature: float, calm: bool) -> tuple[float, float, float]:
    """Put the next point in `grid.spare`, given the force at `grid.ahead`.

    Returns the step's squared length, its product with the move from the last point, and the
    largest gradient that it stands for.
    """
    for line in range(grid.size[0]):
        for place in vectors(grid, line):
            pull = load(grid.metric, (line, place)) * curvature * load(grid.ahead, (line, place))
            store(grid.force, (line, place), load(grid.force, (line, place)) + pull)
    for step in range(PROX_STEPS):
        norms.iterate(grid, room, curvature, not calm, step == 0)
    norms.spread_ridges(grid, room)
    length = agreement = largest = fill(grid.point, 0)
    for line in range(grid.size[0]):
        own = fill(grid.point, room.by_factor[0, grid.leader[line]])
        for place in vectors(grid, line):
            metric, ridge = load(grid.metric, (line, place)), load(room.by_factor, (0, place)) + own
            new = load(grid.force, (line, place)) / (ridge + metric * curvature)
            store(grid.spare, (line, place), new)
            change = new - load(grid.ahead, (line, place))
            length += change * metric * change
            agreement += change * metric * (new - load(grid.point, (line, place)))
            # An empty place gives NaN, which this passes over.
            largest = larger(magnitude(change * metric) / load(grid.unit, (line, place)), largest)
    return total(length), total(agreement), most(largest) * curvature


@kernel
def accelerate(
    sample: Sample, grid: Grid, room: Room, problem: int, curvature: float, age: int, rounds: int
) -> tuple[float, int]:
    """One more of the `rounds` at this ρ. Returns the curvature, and the momentum's age."""
    fitted, ahead, new = room.fitted[0], room.fitted[1], room.fitted[2]
    residual, new_residual, lanes = room.residuals[0], room.residuals[1], width(room.fitted)
    outputs, rows = fitted.shape
    predict(grid, room, grid.ahead, ahead)
    if age:
        predict(grid, room, grid.point, fitted)
    squares = 0.0
    for output in range(outputs):
        squares += dense.dot(ahead[output], ahead[output], rows) / fitted.size
        for row in range(0, 0 if age else rows, lanes):
            store(fitted, (output, row), load(ahead, (output, row)))
    # Steps this short show only rounding, which must not pass for curvature.
    noise, gradient = (1 + squares) * (8 * sample.epsilon) ** 2, np.inf
    iterations = _FIRST_ITERATIONS if rounds < _FIRST_ROUNDS else ITERATIONS
    tolerance = sample.tol if rounds < _FIRST_ROUNDS else 0.0
    for iteration in range(iterations):
        calm = iteration >= iterations - CALM or gradient < _NEARLY_THERE * tolerance
        measure(sample, room, problem, ahead, residual)
        set_force(grid, room, residual, True)
        length, agreement, gradient = _step(grid, room, curvature, calm)
        predict(grid, room, grid.spare, new)
        measure(sample, room, problem, new, new_residual)

        # Momentum restarts when it opposes the step.
        age = age + 1 if agreement >= 0 else 0
        momentum, met = fill(new, age / (age + 3)), fill(new, 0)
        for output in range(outputs):
            for row in range(0, rows, lanes):
                at, now = (output, row), load(new, (output, row))
                met += (load(new_residual, at) - load(residual, at)) * (now - load(ahead, at))
                store(ahead, at, now + momentum * (now - load(fitted, at)))
                store(fitted, at, now)
        for line in range(grid.size[0]):
            for place in vectors(grid, line):
                at, now = (line, place), load(grid.spare, (line, place))
                store(grid.ahead, at, now + momentum * (now - load(grid.point, at)))
                store(grid.point, at, now)
        # The next step assumes a little more curvature than this one met.
        curvature = max(0.8 * curvature, 1.2 * total(met) / (length + noise), 1e-4)
        if gradient < _THERE * tolerance and iteration:
            break
    return curvature, age
