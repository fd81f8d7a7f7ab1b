"""One linear or logistic ridge regression on given columns: the kernel of `refit.newton`.

Here the loss is a weighted sum over the rows, and half of the squares, so that its Hessian is the
information. Sums over stretches of rows, and all small matrices, are float64.
"""

from typing import NamedTuple

import numpy as np

from ..line_search import ROUNDING
from ..refit import LONGEST_STEP
from ..smooth.losses import FLAT_EPSILONS
from . import dense
from .elementary import exp, log_1_plus
from .lanes import fill, kernel, larger, load, magnitude, store, total, where_positive, width
from .layout import PADDING, STRETCH, aligned, padded

_STILL_SERVES = 20  # by how much a step must cut the decrement, for its Hessian to be used again


class Newton(NamedTuple):
    """A regression, and the room to solve it in. `evaluate` sets the vectors over the rows."""

    columns: np.ndarray  # (k, rows), of which the first is the constant
    tags: np.ndarray  # (k,): by which a caller can tell what each still holds. They begin as -1.
    weight: np.ndarray  # (rows,), like the next five
    response: np.ndarray
    predictor: np.ndarray
    residual: np.ndarray
    variance: np.ndarray  # of a logistic outcome, and otherwise 1
    row_loss: np.ndarray
    value: np.ndarray  # (k,), like the next four, in float64
    ridge: np.ndarray
    gradient: np.ndarray  # with the ridge's
    step: np.ndarray
    best: np.ndarray
    information: np.ndarray  # (k, k): its lower triangle, without the ridge
    known: np.ndarray  # (k / 4,): the fours of columns whose information is there at the start
    factor: np.ndarray  # (k, k), in float64
    scaled: np.ndarray  # (4, stretch)
    epsilon: float  # of the rows' precision

    @classmethod
    def with_room(cls, columns: int, rows: int, dtype: np.dtype) -> "Newton":
        # One more vector a row keeps the rows from sharing their sets of the cache.
        size, length = padded(columns + 4), padded(rows) + PADDING
        return cls._make(
            [
                aligned((columns + 4, length), dtype),
                np.full(columns, -1),
                *aligned((6, length), dtype),
                *aligned((5, size), np.float64),
                aligned((size, size), dtype),
                np.zeros(size // 4, np.bool_),
                aligned((size, size), np.float64),
                aligned((4, STRETCH + PADDING), dtype),
                float(np.finfo(dtype).eps),
            ]
        )


@kernel
def _predict(work: Newton, size: int, first: int, end: int) -> None:
    columns, predictor, value = work.columns, work.predictor, work.value
    for row in range(first, end, width(columns)):
        store(predictor, row, 0)
    for column in range(0, size, 4):  # past `size` the values are 0, and the columns finite
        a, b = fill(columns, value[column]), fill(columns, value[column + 1])
        c, d = fill(columns, value[column + 2]), fill(columns, value[column + 3])
        for row in range(first, end, width(columns)):
            one = a * load(columns, (column, row)) + b * load(columns, (column + 1, row))
            two = c * load(columns, (column + 2, row)) + d * load(columns, (column + 3, row))
            store(predictor, row, load(predictor, row) + one + two)


@kernel
def _set_rows(work: Newton, linear: bool, first: int, end: int) -> float:
    """From the predictor, on one stretch. The weighted residuals go to `work.scaled[0]`."""
    like = work.predictor
    sums, flat = fill(like, 0), FLAT_EPSILONS * work.epsilon
    for row in range(first, end, width(like)):
        predictor, response = load(like, row), load(work.response, row)
        residual, variance = response - predictor, fill(like, 1)
        loss = 0.5 * residual * residual
        if not linear:
            small = exp(0.0 - magnitude(predictor), like)
            likelier = 1.0 / (1.0 + small)
            residual = response - where_positive(predictor, likelier, small * likelier)
            variance = small * likelier * likelier + flat
            loss = larger(0.0, predictor) - response * predictor + log_1_plus(small, like)
        store(work.residual, row, residual)
        store(work.variance, row, variance)
        store(work.row_loss, row, loss)
        store(work.scaled, (0, row - first), load(work.weight, row) * residual)
        sums += load(work.weight, row) * loss
    return total(sums)


@kernel
def evaluate(work: Newton, size: int, rows: int, linear: bool, with_gradient: bool) -> float:
    """The loss at `work.value`, without the ridge."""
    loss, columns = 0.0, work.columns
    for column in range(size):
        work.gradient[column] = work.ridge[column] * work.value[column]
    for first in range(0, rows, STRETCH):
        end = min(first + STRETCH, rows)
        _predict(work, size, first, end)
        loss += _set_rows(work, linear, first, end)
        for column in range(0, size if with_gradient else 0, 4):
            a = b = c = d = fill(columns, 0)
            for row in range(first, end, width(columns)):
                residual = load(work.scaled, (0, row - first))
                a += residual * load(columns, (column, row))
                b += residual * load(columns, (column + 1, row))
                c += residual * load(columns, (column + 2, row))
                d += residual * load(columns, (column + 3, row))
            work.gradient[column] -= total(a)
            work.gradient[column + 1] -= total(b)
            work.gradient[column + 2] -= total(c)
            work.gradient[column + 3] -= total(d)
    return loss


@kernel
def sum_information(work: Newton, size: int, rows: int) -> None:
    """At the point of the last `evaluate`. What is `known` is spared, this once."""
    columns, scaled, information, known = work.columns, work.scaled, work.information, work.known
    begin = 0
    while begin < size and known[begin // 4]:
        begin += 4
    for row in range(begin, size + -size % 4):
        for column in range(row - row % 4 + 4):
            if not (known[row // 4] and known[column // 4]):
                information[row, column] = 0
    for first in range(0, rows, STRETCH):
        count = min(STRETCH, rows - first)
        for i in range(begin, size, 4):
            for row in range(0, count, width(columns)):
                curvature = load(work.weight, first + row) * load(work.variance, first + row)
                for place in range(4):
                    store(scaled, (place, row), curvature * load(columns, (i + place, first + row)))
            for j in range(0, i + 4, 4):
                if not (known[i // 4] and known[j // 4]):
                    chosen = (j, j + 1, j + 2, j + 3)
                    dense.add_products(information, i, j, scaled, 0, columns, chosen, first, count)
    for four in range(len(known)):
        known[four] = False


@kernel
def copy_with_ridge(work: Newton, size: int, stiffness: float) -> None:
    """Put the objective's Hessian in `work.factor`, its diagonal raised by a share."""
    factor, information = work.factor, work.information
    for row in range(size):
        for column in range(row):
            factor[row, column] = factor[column, row] = information[row, column]
        for column in range(size, size + -size % width(factor)):
            factor[row, column] = 0
        # A step that no row reaches has no information at all.
        factor[row, row] = max((information[row, row] + work.ridge[row]) * (1 + stiffness), 1e-6)


@kernel
def _find_step(work: Newton, size: int) -> float:
    """Newton's step, by the factor as it stands. Returns the decrement."""
    dense.clear(work.step, size)
    for column in range(size):
        work.step[column] = work.gradient[column]
    dense.solve(work.factor, size, work.step)
    return dense.dot(work.step, work.gradient, size)


@kernel
def largest(vector: np.ndarray, size: int) -> float:
    found = 0.0
    for place in range(size):
        found = max(found, abs(vector[place]))
    return found


@kernel
def minimise(
    work: Newton,
    size: int,
    rows: int,
    linear: bool,
    weight: float,
    tolerance: float,
    max_steps: int,
) -> tuple[float, bool, bool]:
    """From `work.value`, until the decrement is within `tolerance`, in units of deviance.

    `weight` is that of all rows. Returns the loss, whether it converged, and whether
    `work.information` is that of the answer.
    """
    value, rounding = work.value, ROUNDING * work.epsilon
    least = before = np.inf
    loss = 0.0
    for attempt in range(max_steps + 1):
        loss = objective = evaluate(work, size, rows, linear, True)
        length = 0.0
        for column in range(size):
            objective += work.ridge[column] * value[column] ** 2 / 2
            length += abs(value[column])
        shrink = 0.5
        if linear or objective <= least + rounding * (weight + abs(least)):
            least, allowed = objective, tolerance * loss / weight if linear else tolerance
            decrement = _find_step(work, size) if attempt else np.inf
            serves = attempt > 0 and (linear or _STILL_SERVES * decrement <= before)
            if not serves:
                sum_information(work, size, rows)
                copy_with_ridge(work, size, 2 * rounding)
                dense.factorise(work.factor, size, rounding)
                decrement = _find_step(work, size)
            only_rounding = largest(work.gradient, size) <= rounding * length * weight
            if decrement <= allowed or only_rounding:
                return loss, True, linear or not serves
            before, shrink = decrement, 1.0
            if not linear:  # among duplicated columns, rounding can make a step absurd
                reach = LONGEST_STEP * (1 + largest(value, size))
                shrink = min(reach / largest(work.step, size), 1.0)
            for column in range(size):
                work.best[column] = value[column]
        if attempt < max_steps:
            # The last look is at the best point, not at a new trial.
            shrink *= attempt < max_steps - 1
            for column in range(size):
                work.step[column] *= shrink
                value[column] = work.best[column] - work.step[column]
    return loss, False, False
