"""What a regression loses without some of its columns, as the tensors' `dropping` explains."""

import math

import numpy as np

from ...solver.compiled import dense, refit
from ...solver.compiled.elementary import exp, log_1_plus
from ...solver.compiled.lanes import (
    fill,
    kernel,
    larger,
    load,
    magnitude,
    store,
    total,
    where_positive,
    width,
)
from ...solver.compiled.layout import STRETCH
from ...solver.compiled.refit import Newton
from ..dropping import FAINT_RIDGE, LENT_RIDGE, Edges
from ..node_fits import DEVIANCE_TOLERANCE, MOST_STEPS
from .arrays import Fitted, Regressions
from .fitting import gather, gather_factor, take_values, weighted_sum

_SHORT_STEP = 0.05  # in log odds. Three terms are then right to a part in 5,000.
CONTRIBUTION, TAKEN_OVER = 1, 2  # the columns of a `small` regression, after its constant


@kernel
def deviance_lost(work: Newton, direction: np.ndarray, first: int, rows: int) -> float:
    """By a logistic regression that steps back along `direction`, on one stretch.

    A short step takes Taylor's series, as its two losses would differ mostly by their rounding.
    """
    sums = fill(direction, 0)
    for place in range(0, rows, width(direction)):
        row, step = first + place, load(direction, place)
        response, residual = load(work.response, row), load(work.residual, row)
        odds = load(work.predictor, row) - step
        tail = log_1_plus(exp(0.0 - magnitude(odds), direction), direction)
        exact = larger(0.0, odds) - response * odds + tail - load(work.row_loss, row)
        skew = 1.0 - 2.0 * (response - residual)
        series = step * (residual + step * load(work.variance, row) * (0.5 - step * skew * (1 / 6)))
        lost = where_positive(magnitude(step) - _SHORT_STEP, exact, series)
        sums += load(work.weight, row) * lost
    return 2 * total(sums)


@kernel
def deviance_without(
    of: Regressions, fitted: Fitted, problem: int, work: Newton, small: Newton, rows: int
) -> float:
    """What the regression in `work` loses by `refit_without`, given the columns of `small`."""
    columns, size = small.columns, float(fitted.size[problem])
    for row in range(0, rows, width(columns)):
        store(columns, (0, row), 1)
        store(columns, (1, row), load(work.predictor, row) - load(columns, (CONTRIBUTION, row)))
    for column in range(3):
        small.value[column], small.ridge[column] = 0.5 if column else 0.0, FAINT_RIDGE
    found = refit.minimise(small, 3, rows, of.linear, size, DEVIANCE_TOLERANCE, MOST_STEPS)
    fitted.converged[problem] &= found[1]
    direction = columns[1]
    for row in range(0, rows, width(columns)):
        store(direction, row, load(work.predictor, row) - load(small.predictor, row))
    if of.linear:
        worse = weighted_sum(work, direction, direction, rows)
        worse += 2 * weighted_sum(work, direction, work.residual, rows)
        return size * math.log1p(max(worse, 0.0) / fitted.residual_squares[problem])
    lost = 0.0
    for first in range(0, rows, STRETCH):
        lost += deviance_lost(work, direction[first:], first, min(STRETCH, rows - first))
    return max(lost, 0.0)


@kernel
def _take_over(
    of: Regressions,
    edges: Edges,
    edge: int,
    lent: Newton,
    picked: np.ndarray,
    rows: int,
    size: float,
    taken_over: np.ndarray,
) -> None:
    """Regress an edge's contribution, which is the response of `lent`, on its factors."""
    factors, count = edges.factors[edge], 0
    dense.clear(lent.value, len(factors) + 3)
    for place in range(len(factors)):
        if factors[place] or not place:
            values = of.values[of.sample[edges.problem[edge]], factors[place]]
            gather_factor(of, lent.columns[count], values, picked, rows)
            lent.ridge[count] = LENT_RIDGE * size if place else 0.0
            count += 1
    refit.minimise(lent, count, rows, True, size, DEVIANCE_TOLERANCE, MOST_STEPS)
    dense.clear(taken_over, rows)
    count = 0
    for place in range(len(factors)):
        if factors[place] or not place:
            if edges.may_take_over[edge, place]:
                dense.add_multiple(taken_over, lent.value[count], lent.columns[count], 0, rows)
            count += 1


@kernel
def drop_edges(
    of: Regressions,
    fitted: Fitted,
    edges: Edges,
    work: Newton,
    small: Newton,
    lent: Newton,
    picked: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` (2, edges), which begins as zeros."""
    contribution, rows = small.columns[CONTRIBUTION], 0
    for edge in range(len(edges.problem)):
        if of.stop[0]:
            return
        problem = edges.problem[edge]
        if not edge or problem != edges.problem[edge - 1]:
            rows = gather(of, problem, work, picked)
            take_values(of, fitted, problem, work)
            refit.evaluate(work, of.columns[problem], rows, of.linear, False)
        dense.clear(contribution, rows)
        covariance = fitted.covariance[problem]
        for column in range(of.columns[problem]):
            if edges.owned[edge, column]:
                dense.add_multiple(contribution, work.value[column], work.columns[column], 0, rows)
                out[1, edge] += 1 - fitted.ridge[problem] * covariance[column, column]
        size = float(fitted.size[problem])
        _take_over(of, edges, edge, lent, picked, rows, size, small.columns[TAKEN_OVER])
        lost = deviance_without(of, fitted, problem, work, small, rows)
        out[0, edge] = lost / fitted.observed_share[problem]
