"""Test terms that a regression does not hold, as `score_tests` explains."""

import math

import numpy as np

from ...solver.compiled import dense, refit
from ...solver.compiled.lanes import kernel
from ...solver.compiled.layout import STRETCH
from ...solver.compiled.references import refer_to
from ...solver.compiled.refit import Newton
from ..score_tests import LEAST_UNEXPLAINED, NOISE_SHARE
from . import guarding
from .arrays import (
    DEGREES,
    DEVIANCE,
    SLOPE,
    STATISTIC,
    Candidates,
    Directions,
    Fitted,
    Projections,
    Regressions,
)
from .fitting import gather, gather_factor, residual_degrees, take_values
from .information import cross_from_gram, cross_from_rows, project


@kernel
def _newton_step(
    space: Projections, block: np.ndarray, scores: np.ndarray, first: int, size: int, ridge: float
) -> tuple[float, float, float]:
    """One term's step, which goes to `space.steps`, as I⁻¹ does to `block`.

    Returns UᵀI⁻¹U, the degrees and the slope.
    """
    if size == 1:
        own_ridge = ridge + NOISE_SHARE * space.diagonal[first]
        block[0, 0] = covariance = 1 / (max(space.bands[0, first], 0.0) + own_ridge)
        space.steps[first] = step = covariance * scores[first]
        return step * scores[first], max(1 - own_ridge * covariance, 0.0), step
    for row in range(size):
        dense.clear(block[row], size)
        for column in range(row + 1):
            block[row, column] = block[column, row] = space.bands[row - column, first + column]
        block[row, row] += ridge + NOISE_SHARE * space.diagonal[first + row]
    dense.invert(block, size)
    explained = degrees = slope = 0.0
    for row in range(size):
        step = 0.0
        for column in range(size):
            step += block[row, column] * scores[first + column]
        space.steps[first + row] = step
        explained, slope = explained + step * scores[first + row], slope + step
        own_ridge = ridge + NOISE_SHARE * space.diagonal[first + row]
        degrees += max(1 - own_ridge * block[row, row], 0.0)
    return max(explained, 0.0), degrees, slope


@kernel
def _write(
    of: Regressions,
    fitted: Fitted,
    problem: int,
    left: float,
    explained: float,
    guards: tuple[float, float],
    out: np.ndarray,
) -> None:
    """One term's deviance and statistic, under its `guards`: the inflation and the skew factor."""
    size, (inflation, skew), degrees = fitted.size[problem], guards, float(out[DEGREES])
    if of.linear:
        squares = fitted.residual_squares[problem]
        ratio = explained / max(squares - explained, LEAST_UNEXPLAINED * squares)
        by_row = guarding.log1p(ratio)
        out[DEVIANCE] = size * by_row
        by_row = by_row if inflation == 1 else guarding.log1p(ratio / inflation)
        statistic = guarding.as_chi_squared(by_row, left - degrees, degrees)
        out[STATISTIC] = max(statistic * min(skew, 1.0), 0.0)
    else:
        out[DEVIANCE] = explained * skew
        out[STATISTIC] = max(explained * skew / inflation * left / size, 0.0)


@kernel
def _add_swaps(
    of: Regressions,
    problem: int,
    terms: Candidates,
    term: int,
    room: Directions,
    space: Projections,
) -> None:
    """How far a term's step moves each held term's pull·β, and what it adds to its variance."""
    first, size, count = terms.first[term], terms.width[term], of.columns[problem]
    moved = space.diagonal[first:]  # the term's own places, which its step has finished with
    for column in range(1, count):
        slot, pull = of.slot[problem, column], terms.pulls[problem, column]
        begins = slot != of.slot[problem, column - 1]
        for own in range(size):
            moved[own] = pull * space.on_held[column, first + own] + (0 if begins else moved[own])
        if column + 1 == count or slot != of.slot[problem, column + 1]:
            for own in range(size):
                terms.swaps[0, problem, slot, term] += moved[own] * space.steps[first + own]
                for other in range(size):
                    terms.swaps[1, problem, slot, term] += (
                        moved[own] * room.block[own, other] * moved[other]
                    )


@kernel
def _notable_deviance(degrees: float, quantile: float) -> float:
    """Wilson and Hilferty's quantile of a χ², from the normal one."""
    spread = 2 / (9 * degrees)
    root = max(1 - spread - quantile * math.sqrt(spread), 0.0)
    return degrees * root * root * root


@kernel
def _choose_guarded(
    terms: Candidates, tested: np.ndarray, size_class: int, space: Projections, out: np.ndarray
) -> int:
    """List a class's best notable terms in `space.order`, and give its other notable ones a 0."""
    order, count, least_of_one = space.order, 0, _notable_deviance(1.0, terms.quantile)
    for term in range(len(tested) if terms.most else 0):
        degrees, deviance = out[term, DEGREES], out[term, DEVIANCE]
        least = (
            degrees * least_of_one if degrees <= 1 else _notable_deviance(degrees, terms.quantile)
        )
        if deviance > least and tested[term] and terms.size_class[term] == size_class:
            place = count
            while (
                place
                and terms.most < len(tested)  # or else all are taken, in any order
                and out[order[place - 1], DEVIANCE] - out[order[place - 1], DEGREES]
                < deviance - degrees
            ):
                order[place] = order[place - 1]
                place -= 1
            order[place], out[term, STATISTIC], count = term, 0, min(count + 1, terms.most)
    return count


@kernel
def _sum_directions(
    count: int,
    columns: np.ndarray,
    rows: int,
    terms: Candidates,
    guarded: int,
    work: Newton,
    room: Directions,
    space: Projections,
) -> None:
    """The guards' sums, along what the steps of the first `guarded` terms would change."""
    for place in range(guarded):
        term = space.order[place]
        room.score[place] = space.explained[term]
        for column in range(count):
            taken_over = 0.0
            for own in range(terms.first[term], terms.first[term] + terms.width[term]):
                taken_over += space.on_held[column, own] * space.steps[own]
            room.slopes[place, column] = -taken_over
    for first in range(0, rows, STRETCH):
        length = min(STRETCH, rows - first)
        for some in range(0, guarded, 4):
            dense.combine(room.along, room.slopes[some:], work.columns, 0, count, first, length)
            for place in range(some, min(some + 4, guarded)):
                term, direction = space.order[place], room.along[place - some]
                for own in range(terms.first[term], terms.first[term] + terms.width[term]):
                    dense.add_multiple(direction, space.steps[own], columns[own, first:], 0, length)
                guarding.add_sums(room, place, direction, first, length)


@kernel
def _test(
    of: Regressions,
    fitted: Fitted,
    problem: int,
    terms: Candidates,
    work: Newton,
    room: Directions,
    space: Projections,
    out: np.ndarray,
) -> None:
    count, tested, rows = of.columns[problem], terms.tested[problem], 0
    columns = of.values[of.sample[problem], terms.begin :]
    take_values(of, fitted, problem, work)
    if of.by_gram:
        cross_from_gram(of, problem, terms, work, space)
    else:
        rows = gather(of, problem, work, room.rows)
        refit.evaluate(work, count, rows, of.linear, True)
        if of.picking:
            for term in range(len(tested)):
                for own in range(
                    terms.first[term], terms.first[term] + terms.width[term] * tested[term]
                ):
                    gather_factor(of, space.picked[own], columns[own], room.rows, rows)
            columns = space.picked
        cross_from_rows(of, problem, columns, rows, terms, work, space)
    space.shared_by[0] = of.sample[problem]
    project(fitted, problem, count, terms.length, space)
    scores, left = space.crossed[count], residual_degrees(of, fitted, problem)
    # Take out the ridge's pull, and what the last step left.
    for column in range(0 if of.by_gram else count):
        unspent = work.ridge[column] * work.value[column] - work.gradient[column]
        dense.add_multiple(scores, -unspent, space.on_held[column], 0, terms.length)
    for term in range(len(tested)):
        if tested[term]:
            first, size, ridge = terms.first[term], terms.width[term], float(fitted.ridge[problem])
            explained, degrees, slope = _newton_step(space, room.block, scores, first, size, ridge)
            space.explained[term], out[term, DEGREES], out[term, SLOPE] = explained, degrees, slope
            _write(of, fitted, problem, left, explained, (1.0, 1.0), out[term])
            if len(terms.pulls):
                _add_swaps(of, problem, terms, term, room, space)
                out[term, STATISTIC] = explained

    classes, prepared, moments = 0, False, (1.0, 1.0, 1.0)
    for size_class in terms.size_class:
        classes = max(classes, size_class + 1)
    for size_class in range(classes):
        guarded = _choose_guarded(terms, tested, size_class, space, out)
        if guarded and not prepared:
            if of.by_gram:
                rows = gather(of, problem, work, room.rows)
                refit.evaluate(work, count, rows, of.linear, False)
            moments = guarding.prepare(work, room, rows, of.linear, float(fitted.size[problem]))
            prepared = True
        _sum_directions(count, columns, rows, terms, guarded, work, room, space)
        guarding.set_inflations(room, guarded, of.linear, moments)
        second, third = moments[:2] if of.linear else (1.0, 1.0)
        for place in range(guarded):
            guards = room.inflation[place], guarding.skew_factor(room, place, second, third)
            _write(of, fitted, problem, left, room.score[place], guards, out[space.order[place]])


def test_all(
    of: Regressions,
    fitted: Fitted,
    terms: Candidates,
    work: Newton,
    room: Directions,
    space: Projections,
    out: np.ndarray,
) -> None:
    """Fill `out` (problems, terms, 4). The terms must be in the order of their factors."""
    for problem in range(len(of.sample)):
        wanted = False
        for tested in terms.tested[problem]:
            wanted |= tested
        if wanted and not of.stop[0]:
            _test(
                refer_to(of),
                refer_to(fitted),
                problem,
                refer_to(terms),
                refer_to(work),
                refer_to(room),
                refer_to(space),
                out[problem],
            )
