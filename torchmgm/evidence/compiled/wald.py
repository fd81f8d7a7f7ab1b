"""Test each term that a regression holds, as `wald_tests` explains."""

import math

import numpy as np

from ...solver.compiled import dense, refit
from ...solver.compiled.lanes import (
    kernel,
)
from ...solver.compiled.layout import STRETCH
from ...solver.compiled.references import refer_to
from ...solver.compiled.refit import Newton
from ..dropping import Edges
from ..wald_tests import AGREEMENT, NEGLIGIBLE_DEVIANCE
from . import guarding
from .arrays import DEGREES, DEVIANCE, SLOPE, STATISTIC, Directions, Fitted, Regressions
from .dropping import CONTRIBUTION, TAKEN_OVER, deviance_lost, deviance_without, drop_edges
from .fitting import gather, residual_degrees, take_values
from .guarding import BY_MODEL, CUBES, LOST, WITH_RESIDUAL, WITH_SQUARES


@kernel
def _set_directions(
    of: Regressions, fitted: Fitted, problem: int, room: Directions, out: np.ndarray
) -> int:
    """Each term's slopes Σ·pull and Wald's statistic. Returns the number of terms."""
    count, slots, block = of.columns[problem], of.slot[problem], room.block
    covariance, value = fitted.covariance[problem], fitted.value[problem]
    term, first = 0, 1
    while first < count:
        size = 1
        while first + size < count and slots[first + size] == term:
            size += 1
        for row in range(size):
            dense.clear(block[row], size)
            for column in range(size):
                block[row, column] = covariance[first + row, first + column]
        dense.invert(block, size)
        dense.clear(room.slopes[term], count)
        wald = 0.0
        for row in range(size):
            own, pull = first + row, 0.0
            for column in range(size):
                pull += block[row, column] * value[first + column]
            dense.add_multiple(room.slopes[term], pull, covariance[own], 0, count)
            wald += pull * value[own]
            out[term, DEGREES] += 1 - fitted.ridge[problem] * covariance[own, own]
            out[term, SLOPE] += value[own]
        room.score[term], room.sums[term, LOST] = max(wald, 0.0), 0.0
        term, first = term + 1, first + size
    return term


@kernel
def _split_term(
    of: Regressions,
    problem: int,
    work: Newton,
    small: Newton,
    slopes: np.ndarray,
    term: int,
    rows: int,
) -> None:
    """Set the columns that `deviance_without` needs."""
    contribution, taken_over = small.columns[CONTRIBUTION], small.columns[TAKEN_OVER]
    dense.clear(contribution, rows)
    dense.clear(taken_over, rows)
    for column in range(of.columns[problem]):
        if of.slot[problem, column] == term:
            dense.add_multiple(contribution, work.value[column], work.columns[column], 0, rows)
        else:
            dense.add_multiple(taken_over, -slopes[column], work.columns[column], 0, rows)


@kernel
def _test(
    of: Regressions,
    fitted: Fitted,
    problem: int,
    work: Newton,
    small: Newton,
    room: Directions,
    out: np.ndarray,
) -> None:
    count, size = of.columns[problem], float(fitted.size[problem])
    terms = _set_directions(of, fitted, problem, room, out)
    rows = gather(of, problem, work, room.rows)
    take_values(of, fitted, problem, work)
    refit.evaluate(work, count, rows, of.linear, False)
    moments = guarding.prepare(work, room, rows, of.linear, size)
    for first in range(0, rows, STRETCH):
        length = min(STRETCH, rows - first)
        for some in range(0, terms, 4):
            dense.combine(room.along, room.slopes[some:], work.columns, 0, count, first, length)
            for term in range(some, min(some + 4, terms)):
                direction = room.along[term - some]
                guarding.add_sums(room, term, direction, first, length)
                if not of.linear:
                    room.sums[term, LOST] += deviance_lost(work, direction, first, length)
    guarding.set_inflations(room, terms, of.linear, moments)

    left = residual_degrees(of, fitted, problem)
    for term in range(terms):
        sums, wald, inflation = room.sums[term], room.score[term], room.inflation[term]
        if of.linear:
            ratio = wald / fitted.residual_squares[problem]
            deviance = size * math.log1p(ratio)
            # The moments of the residual plus the direction, to which it is orthogonal.
            second = moments[0] + sums[BY_MODEL] / size
            third = (
                moments[1] + (3 * (sums[WITH_RESIDUAL] + sums[WITH_SQUARES]) + sums[CUBES]) / size
            )
            statistic = guarding.as_chi_squared(
                math.log1p(ratio / inflation), left, float(out[term, DEGREES])
            )
            statistic *= min(guarding.skew_factor(room, term, second, third), 1.0)
        else:
            deviance = max(sums[LOST], 0.0)
            if deviance > AGREEMENT * (wald + NEGLIGIBLE_DEVIANCE):
                _split_term(of, problem, work, small, room.slopes[term], term, rows)
                deviance = deviance_without(of, fitted, problem, work, small, rows)
            statistic = deviance / inflation * left / size
        out[term, STATISTIC] = max(statistic, 0.0)
        out[term, DEVIANCE] = deviance / fitted.observed_share[problem]


def test_all(
    of: Regressions,
    fitted: Fitted,
    edges: Edges,
    work: Newton,
    small: Newton,
    lent: Newton,
    room: Directions,
    of_edges: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `of_edges` (2, edges) and `out` (problems, slots, 4), of which either may be empty.

    The two share most of their code, and so one compilation.
    """
    drop_edges(
        refer_to(of),
        refer_to(fitted),
        refer_to(edges),
        refer_to(work),
        refer_to(small),
        refer_to(lent),
        room.rows,
        of_edges,
    )
    for problem in range(len(out)):
        if of.columns[problem] > 1 and not of.stop[0]:
            _test(
                refer_to(of),
                refer_to(fitted),
                problem,
                refer_to(work),
                refer_to(small),
                refer_to(room),
                out[problem],
            )
