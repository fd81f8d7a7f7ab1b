"""The losses on a stretch of rows, from row `first` of problem `problem`.

Each reads `predictor` (outputs, stretch), writes the weighted slopes to `residual` (outputs, rows),
and returns the weighted sum of the loss. All but the first leave the fitted means in `predictor`.
"""

import numpy as np

from ...compiled.elementary import exp, log_1_plus
from ...compiled.lanes import (
    fill,
    kernel,
    larger,
    load,
    magnitude,
    square_root,
    store,
    total,
    where_positive,
    width,
)
from ...smooth.poisson import LARGEST_LOG_RATE
from .arrays import Data


@kernel
def squared(
    data: Data, problem: int, first: int, rows: int, predictor: np.ndarray, residual: np.ndarray
) -> float:
    loss = fill(predictor, 0)
    for row in range(0, rows, width(predictor)):
        error = load(predictor, (0, row)) - load(data.responses, (problem, 0, first + row))
        weighted = load(data.weights, first + row) * error
        store(residual, (0, first + row), 2.0 * weighted)
        loss += weighted * error
    return total(loss)


@kernel
def logistic(
    data: Data, problem: int, first: int, rows: int, predictor: np.ndarray, residual: np.ndarray
) -> float:
    loss = fill(predictor, 0)
    for row in range(0, rows, width(predictor)):
        odds = load(predictor, (0, row))
        weight = load(data.weights, first + row)
        response = load(data.responses, (problem, 0, first + row))
        small = exp(0.0 - magnitude(odds), predictor)
        likelier = 1.0 / (1.0 + small)
        chance = where_positive(odds, likelier, small * likelier)
        store(predictor, (0, row), chance)
        store(residual, (0, first + row), weight * (chance - response))
        loss += weight * (larger(0.0, odds) - response * odds + log_1_plus(small, predictor))
    return total(loss)


@kernel
def poisson(
    data: Data, problem: int, first: int, rows: int, predictor: np.ndarray, residual: np.ndarray
) -> float:
    loss = fill(predictor, 0)
    for row in range(0, rows, width(predictor)):
        log_rate = 0.0 - larger(-LARGEST_LOG_RATE, 0.0 - load(predictor, (0, row)))
        rate = exp(log_rate, predictor)
        weight = load(data.weights, first + row)
        response = load(data.responses, (problem, 0, first + row))
        store(predictor, (0, row), rate)
        store(residual, (0, first + row), weight * (rate - response))
        loss += weight * (rate - response * log_rate)
    return total(loss)


@kernel
def multinomial(
    data: Data, problem: int, first: int, rows: int, predictor: np.ndarray, residual: np.ndarray
) -> float:
    loss, outputs = fill(predictor, 0), len(predictor)
    for row in range(0, rows, width(predictor)):
        top = observed = fill(predictor, 0)
        for output in range(outputs):
            odds = load(predictor, (output, row))
            top = larger(top, odds)
            observed += odds * load(data.responses, (problem, output, first + row))
        normaliser = exp(0.0 - top, predictor)
        for output in range(outputs):
            mass = exp(load(predictor, (output, row)) - top, predictor)
            store(predictor, (output, row), mass)
            normaliser += mass
        weight = load(data.weights, first + row)
        share = 1.0 / normaliser
        for output in range(outputs):
            chance = load(predictor, (output, row)) * share
            response = load(data.responses, (problem, output, first + row))
            store(predictor, (output, row), chance)
            store(residual, (output, first + row), weight * (chance - response))
        # The normaliser is at most the 250 levels, so its eighth root is under 2.
        root = square_root(square_root(square_root(normaliser)))
        loss += weight * (top - observed + 8.0 * log_1_plus(root - 1.0, predictor))
    return total(loss)
