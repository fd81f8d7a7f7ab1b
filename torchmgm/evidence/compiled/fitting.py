"""Gather each regression's rows and columns, and fit it, as `NodeFits` does."""

import math

import numpy as np

from ...solver.compiled import dense, refit
from ...solver.compiled.lanes import fill, kernel, load, store, total, where_positive, width
from ...solver.compiled.layout import PADDING, STRETCH
from ...solver.compiled.references import refer_to
from ...solver.compiled.refit import Newton
from ..node_fits import LEAST_GRAM_LOSS, LEAST_RIDGE, LEAST_VARIANCE, MOST_STEPS, PRIOR_PRECISION
from . import records
from .arrays import Fitted, Regressions
from .records import Recall


@kernel
def weighted_sum(work: Newton, one: np.ndarray, other: np.ndarray, rows: int) -> float:
    """Of the products of two vectors over the rows."""
    found = 0.0
    for first in range(0, rows, STRETCH):
        sums = fill(one, 0)
        for row in range(first, min(first + STRETCH, rows), width(one)):
            sums += load(work.weight, row) * load(one, row) * load(other, row)
        found += total(sums)
    return found


@kernel
def gather_factor(
    of: Regressions, out: np.ndarray, values: np.ndarray, picked: np.ndarray, rows: int
) -> None:
    if of.picking:
        for place in range(np.uint64(rows)):
            out[place] = values[picked[place]]
    else:
        for row in range(0, rows, width(out)):
            store(out, row, load(values, row))


@kernel
def _choose_rows(of: Regressions, problem: int, work: Newton, picked: np.ndarray) -> int:
    """Set the weights and responses. Returns the number of rows, with their padding."""
    sample, weight, response = of.sample[problem], work.weight, work.response
    rows, step = of.weights.shape[1], of.step[problem]
    zero, one = fill(weight, 0), fill(weight, 1)
    for row in range(0, rows, width(weight)):
        own = load(of.weights, (sample, row))
        outcome = load(of.outcomes, (sample, of.node[problem], row))
        if not of.linear:
            own = where_positive(outcome - (step - 0.5), own, zero)
            outcome = where_positive(outcome - (step + 0.5), one, zero)
        store(weight, row, own)
        store(response, row, outcome)
    for variable in range(of.complete.shape[1]):
        if of.complete[problem, variable]:
            observed = of.observed[sample, variable]
            for row in range(np.uint64(len(observed))):
                weight[row] *= observed[row]
    if not of.picking:
        return rows
    count = 0
    for row in range(rows):
        picked[count], weight[count], response[count] = row, weight[row], response[row]
        count += weight[row] > 0
    while count % PADDING:
        picked[count] = weight[count] = response[count] = 0
        count += 1
    return count


@kernel
def gather(of: Regressions, problem: int, work: Newton, picked: np.ndarray) -> int:
    """Put a regression's rows and columns in `work`. Returns the number of rows."""
    rows = _choose_rows(of, problem, work, picked)
    sample, columns = of.sample[problem], work.columns
    values = of.values[sample]
    for column in range(of.columns[problem]):
        left, right = of.left[problem, column], of.right[problem, column]
        tag = (sample * len(values) + left) * len(values) + right
        if work.tags[column] == tag and not of.picking:
            # The last regression had it in this place, as the next node or step often does.
            continue
        work.tags[column] = tag
        if left and not of.picking:  # a product is of centred factors
            for row in range(0, rows, width(columns)):
                one = load(values, (left, row)) - of.means[sample, left]
                other = load(values, (right, row)) - of.means[sample, right]
                store(columns, (column, row), one * other)
        elif left:
            left_mean, right_mean = of.means[sample, left], of.means[sample, right]
            for place in range(rows):
                row = picked[place]
                centred = values[left, row] - left_mean
                columns[column, place] = centred * (values[right, row] - right_mean)
        else:
            gather_factor(of, columns[column], values[right], picked, rows)
    return rows


@kernel
def take_values(of: Regressions, fitted: Fitted, problem: int, work: Newton) -> None:
    """Put a regression's coefficients and ridge in `work`."""
    count = of.columns[problem]
    dense.clear(work.value, count + 3)
    for column in range(count):
        work.value[column] = fitted.value[problem, column]
        work.ridge[column] = fitted.ridge[problem] if column else 0


@kernel
def _fit_from_gram(of: Regressions, fitted: Fitted, problem: int, work: Newton) -> float:
    """Leaves the covariance in `work.factor`. Returns the residual squares."""
    count, right, gram = of.columns[problem], of.right[problem], of.gram[of.sample[problem]]
    with_response = gram[of.factor[problem]]
    dense.clear(work.step, count)
    for row in range(count):
        work.step[row], inner_products = with_response[right[row]], gram[right[row]]
        for column in range(row + 1):
            work.information[row, column] = inner_products[np.uint64(right[column])]
    refit.copy_with_ridge(work, count, 0.0)
    fitted.converged[problem] = dense.invert(work.factor, count)
    squares = float(with_response[of.factor[problem]])
    for row in range(count):
        work.value[row] = value = dense.dot(work.factor[row], work.step, count)
        squares -= value * (work.step[row] + work.ridge[row] * value)
    return squares


@kernel
def _fit_from_rows(
    of: Regressions, fitted: Fitted, problem: int, work: Newton, picked: np.ndarray
) -> None:
    rows, count = gather(of, problem, work, picked), of.columns[problem]
    constant = work.columns[0]
    size = max(weighted_sum(work, constant, constant, rows), 1e-6)
    events = weighted_sum(work, constant, work.response, rows)
    fitted.size[problem], fitted.events[problem] = size, events
    fitted.ridge[problem] = size * LEAST_RIDGE + (0 if of.linear else PRIOR_PRECISION)
    take_values(of, fitted, problem, work)
    if not of.linear and not refit.largest(work.value, count):
        mean = min(max(events / size, 1e-6), 1 - 1e-6)
        work.value[0] = math.log(mean / (1 - mean))
    loss, converged, informed = refit.minimise(
        work, count, rows, of.linear, size, fitted.tolerance, MOST_STEPS
    )
    scale = (1 + of.linear) / size  # to the solver's mean loss, whose squares have no ½
    fitted.loss[problem], fitted.converged[problem] = loss * scale, converged
    fitted.violation[problem] = refit.largest(work.gradient, count) * scale
    squares = weighted_sum(work, work.residual, work.residual, rows)
    fitted.residual_squares[problem] = max(squares, LEAST_VARIANCE * size)
    if len(fitted.covariance):
        if not informed:
            refit.sum_information(work, count, rows)
        refit.copy_with_ridge(work, count, 0.0)
        dense.invert(work.factor, count)


@kernel
def _fit(of: Regressions, fitted: Fitted, problem: int, work: Newton, picked: np.ndarray) -> None:
    count, settled = of.columns[problem], False
    if of.by_gram:
        size = max(of.gram[of.sample[problem], 0, 0], 1e-6)
        fitted.size[problem], fitted.ridge[problem] = size, size * LEAST_RIDGE
        take_values(of, fitted, problem, work)
        squares = _fit_from_gram(of, fitted, problem, work)
        fitted.residual_squares[problem], fitted.loss[problem] = squares, squares / size
        settled = fitted.converged[problem] and squares > LEAST_GRAM_LOSS * size
    if not settled:
        _fit_from_rows(of, fitted, problem, work, picked)
    for row in range(count):
        fitted.value[problem, row] = work.value[row]
        if len(fitted.covariance):
            covariances, inverse = fitted.covariance[problem, row], work.factor[row]
            for column in range(np.uint64(count)):
                covariances[column] = inverse[column]


@kernel
def residual_degrees(of: Regressions, fitted: Fitted, problem: int) -> float:
    degrees = fitted.size[problem] - 1.0
    for column in range(1, of.columns[problem]):
        degrees -= 1 - fitted.ridge[problem] * fitted.covariance[problem, column, column]
    return max(degrees, 0.0)


def fit_all(
    of: Regressions, fitted: Fitted, recall: Recall, work: Newton, picked: np.ndarray
) -> None:
    for problem in range(len(of.sample)):
        given, found, room = refer_to(of), refer_to(fitted), refer_to(work)
        if not of.stop[0] and not records.read(given, found, refer_to(recall), problem, room):
            _fit(given, found, problem, room, picked)
            records.write(given, found, refer_to(recall), problem, room)
