"""The full gradients of wide problems, panel by panel.

A run's gradients are compared with the problem's trigger while they are still in the cache, and
nearly all are forgotten at once.
"""

import numpy as np

from ...compiled.lanes import any_positive, fill, kernel, larger, load, magnitude, store, width
from . import watching
from .arrays import Bounds, Data, Journey, Points
from .panels import PANEL, Panels, ScanRoom
from .watching import MAINS


@kernel
def _sum_tile(
    values: np.ndarray, rows: np.ndarray, scaled: np.ndarray, first: int, tile: np.ndarray
) -> None:
    """Four residuals times four vectors of a panel, from its partner `first`."""
    lanes = width(values)
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = fill(values, 0)
    c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = fill(values, 0)
    for entry in range(np.uint64(len(rows))):
        row, at = rows[entry], np.uint64(4) * entry
        x0, x1 = load(values, (row, first)), load(values, (row, first + lanes))
        x2, x3 = load(values, (row, first + 2 * lanes)), load(values, (row, first + 3 * lanes))
        a, b = fill(values, scaled[at]), fill(values, scaled[at + np.uint64(1)])
        a0, a1, a2, a3 = a0 + a * x0, a1 + a * x1, a2 + a * x2, a3 + a * x3
        b0, b1, b2, b3 = b0 + b * x0, b1 + b * x1, b2 + b * x2, b3 + b * x3
        c, d = fill(values, scaled[at + np.uint64(2)]), fill(values, scaled[at + np.uint64(3)])
        c0, c1, c2, c3 = c0 + c * x0, c1 + c * x1, c2 + c * x2, c3 + c * x3
        d0, d1, d2, d3 = d0 + d * x0, d1 + d * x1, d2 + d * x2, d3 + d * x3
    sums = (a0, a1, a2, a3, b0, b1, b2, b3, c0, c1, c2, c3, d0, d1, d2, d3)
    for place in range(16):
        store(tile, (place // 4, first + place % 4 * lanes), sums[place])


@kernel
def _scale_deviations(
    panels: Panels, room: ScanRoom, residuals: np.ndarray, count: int, part: int
) -> None:
    first = 0 if part == MAINS else panels.starts[1]
    end = panels.starts[1] if part == MAINS else len(panels.rows)
    for place in range(-(-count // 4) * 4):
        residual = residuals[room.waiting[min(place, count - 1)]]
        scaled = room.scaled[place // 4, place % 4 :]
        for entry in range(np.uint64(first), np.uint64(end)):
            scaled[np.uint64(4) * entry] = panels.deviations[entry] * residual[panels.rows[entry]]


@kernel
def _look_at_run(
    data: Data,
    points: Points,
    bounds: Bounds,
    problem: int,
    gradients: np.ndarray,
    first_column: int,
) -> None:
    """Show a problem those of a run's `gradients` that are above its trigger."""
    weights, scale = data.patterns[data.pattern[problem], first_column:], data.scales[problem, 0]
    least = watching.trigger(bounds, problem) * scale
    for first in range(0, len(gradients), width(gradients)):
        if any_positive(magnitude(load(gradients, first)) - least * load(weights, first)):
            for place in range(first, min(first + width(gradients), len(gradients))):
                if abs(gradients[place]) > least * weights[place]:
                    column, slope = first_column + place, gradients[place]
                    watching.consider(data, points, bounds, problem, column, slope)
                    least = watching.trigger(bounds, problem) * scale


@kernel
def _scan_panel(
    data: Data,
    points: Points,
    bounds: Bounds,
    panels: Panels,
    room: ScanRoom,
    panel: int,
    first: int,
    count: int,
    products_follow: bool,
) -> None:
    """For `count` problems, at most four, from place `first` among those that wait."""
    tile, lanes, of_products = room.tile, width(room.tile), panel >= panels.of_mains
    for own in range(count if of_products else 0):
        of_mains, partners = room.of_mains[first + own], panels.partners[panel]
        if partners[-1] - partners[0] == PANEL - 1:  # side by side, as nearly always
            for place in range(0, PANEL, lanes):
                store(room.of_partners, (own, place), load(of_mains, partners[0] + place))
        else:
            for place in range(PANEL):  # a main effect's column is its factor
                room.of_partners[own, place] = of_mains[partners[place]]
    for run in range(panels.panel_starts[panel], panels.panel_starts[panel + 1]):
        leader, start, end = panels.runs[run, 0], panels.runs[run, 1], panels.runs[run, 2]
        begin, finish = panels.starts[leader], panels.starts[leader + 1]
        rows, scaled = panels.rows[begin:finish], room.scaled[first // 4, 4 * begin :]
        for partner in range(start // (4 * lanes) * 4 * lanes, end, 4 * lanes):
            _sum_tile(panels.values[panel], rows, scaled, partner, tile)
        column, median = panels.runs[run, 3], panels.medians[leader]
        for own in range(count):
            problem, above = room.waiting[first + own], fill(tile, 0)
            least = fill(tile, watching.trigger(bounds, problem) * data.scales[problem, 0])
            weights = data.patterns[data.pattern[problem], column:]
            for place in range(start, end, lanes):
                gradient = load(tile, (own, place))
                if of_products:
                    gradient += median * load(room.of_partners, (own, place))
                    store(tile, (own, place), gradient)
                elif products_follow:
                    store(room.of_mains, (first + own, column + place), gradient)
                above = larger(magnitude(gradient) - least * load(weights, place - start), above)
            if any_positive(above):
                _look_at_run(data, points, bounds, problem, tile[own, start:end], column)


@kernel
def scan(
    data: Data,
    points: Points,
    bounds: Bounds,
    panels: Panels,
    room: ScanRoom,
    journey: Journey,
    count: int,
    parts: int,
) -> None:
    """Renew the bounds of the first `count` waiting problems, and the columns that they watch.

    With one of `parts`, that is done for the main effects alone.
    """
    for problem in room.waiting[:count]:
        bounds.rho[problem], bounds.excess[problem] = journey.rhos[journey.stage[problem]], 0
    for part in range(parts):
        for problem in room.waiting[:count]:
            watching.begin(data, points, bounds, problem, part)
        _scale_deviations(panels, room, journey.residuals, count, part)
        begin = 0 if part == MAINS else panels.of_mains
        end = panels.of_mains if part == MAINS else len(panels.values)
        for panel in range(begin, end):
            if journey.stop[0]:
                return
            for first in range(0, count, 4):
                some = min(count - first, 4)
                _scan_panel(data, points, bounds, panels, room, panel, first, some, parts > 1)
        for problem in room.waiting[:count]:
            unseen = watching.trigger(bounds, problem) if begin < end else 0.0
            rest = max(bounds.rest[problem, part], unseen)
            bounds.rest[problem, part] = bounds.bound[problem, part] = rest
            for row in range(0, journey.residuals.shape[1], width(journey.residuals)):
                store(
                    bounds.reference, (problem, part, row), load(journey.residuals, (problem, row))
                )
