"""The losses on a stretch of rows, from row `first` of problem `problem`.

Each reads `predictor` (outputs, stretch), writes the weighted slopes to `residual` (outputs, rows),
and returns the weighted sum of the loss. All but the first leave the fitted means in `predictor`.
"""

from typing import Any

import numpy as np

from ..smooth.losses import Loss
from ..smooth.ordinal import AdjacentCategories
from ..smooth.poisson import LARGEST_LOG_RATE, Poisson
from .elementary import exp, log_1_plus
from .lanes import (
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

Data = Any  # an engine's own arrays: `responses`, `weights`, and the fields of `description`
Scratch = Any  # likewise: `predictor`, and `by_level` for a loss of several outputs


def description(loss: Loss) -> tuple[np.ndarray, bool, bool]:
    """Its `contrasts`, and whether it is `quadratic` or `poisson`."""
    contrasts = loss.contrasts if isinstance(loss, AdjacentCategories) else np.zeros((0, 0))
    return np.ascontiguousarray(contrasts), loss.quadratic, isinstance(loss, Poisson)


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
    data: Data, work: Scratch, problem: int, first: int, rows: int, residual: np.ndarray
) -> float:
    """It goes output by output, because memory is slow to follow many arrays at once."""
    predictor, lanes = work.predictor, width(work.predictor)
    top, observed, normaliser = work.by_level[0], work.by_level[1], work.by_level[2]
    weights, responses = data.weights[first:], data.responses[problem]
    for row in range(0, rows, lanes):
        store(top, row, 0)
        store(observed, row, 0)
    for output in range(len(predictor)):
        for row in range(0, rows, lanes):
            odds, response = load(predictor, (output, row)), load(responses, (output, first + row))
            store(top, row, larger(load(top, row), odds))
            store(observed, row, load(observed, row) + odds * response)
    for row in range(0, rows, lanes):
        store(normaliser, row, exp(0.0 - load(top, row), predictor))
    for output in range(len(predictor)):
        for row in range(0, rows, lanes):
            mass = exp(load(predictor, (output, row)) - load(top, row), predictor)
            store(predictor, (output, row), mass)
            store(normaliser, row, load(normaliser, row) + mass)
    loss, share = fill(predictor, 0), top  # a row's share takes its place, once that is read
    for row in range(0, rows, lanes):
        # The normaliser is at most the 250 levels, so its eighth root is under 2.
        root = square_root(square_root(square_root(load(normaliser, row))))
        own = load(top, row) - load(observed, row) + 8.0 * log_1_plus(root - 1.0, predictor)
        loss += load(weights, row) * own
        store(share, row, 1.0 / load(normaliser, row))
    for output in range(len(predictor)):
        for row in range(0, rows, lanes):
            chance = load(predictor, (output, row)) * load(share, row)
            error = chance - load(responses, (output, first + row))
            store(predictor, (output, row), chance)
            store(residual, (output, first + row), load(weights, row) * error)
    return total(loss)


@kernel
def ordinal(
    data: Data, work: Scratch, problem: int, first: int, rows: int, residual: np.ndarray
) -> float:
    """The means that it leaves are the chances of every level but the lowest."""
    predictor, masses, contrasts = work.predictor, work.by_level, data.contrasts
    levels, outputs = contrasts.shape
    sums = fill(predictor, 0)
    for row in range(0, rows, width(predictor)):
        top, weight = fill(predictor, -np.inf), load(data.weights, first + row)
        normaliser = observed = fill(predictor, 0)
        for level in range(levels):
            log_mass = fill(predictor, 0)
            for output in range(outputs):
                log_mass += contrasts[level, output] * load(predictor, (output, row))
            store(masses, (level, row), log_mass)
            top = larger(top, log_mass)
        for level in range(levels):
            mass = exp(load(masses, (level, row)) - top, predictor)
            store(masses, (level, row), mass)
            normaliser += mass
        share = 1.0 / normaliser
        for output in range(outputs):
            response, mean = load(data.responses, (problem, output, first + row)), fill(masses, 0)
            for level in range(levels):
                mean += contrasts[level, output] * load(masses, (level, row))
            observed += load(predictor, (output, row)) * response
            store(residual, (output, first + row), weight * (mean * share - response))
            store(predictor, (output, row), load(masses, (output + 1, row)) * share)
        # The normaliser is at most the 250 levels, so its eighth root is under 2.
        root = square_root(square_root(square_root(normaliser)))
        sums += weight * (top - observed + 8.0 * log_1_plus(root - 1.0, predictor))
    return total(sums)


@kernel
def on_stretch(
    data: Data, work: Scratch, problem: int, first: int, rows: int, residual: np.ndarray
) -> float:
    """Whichever loss `data` has."""
    predictor = work.predictor
    if data.quadratic:
        return squared(data, problem, first, rows, predictor, residual)
    if data.poisson:
        return poisson(data, problem, first, rows, predictor, residual)
    if len(data.contrasts):
        return ordinal(data, work, problem, first, rows, residual)
    if len(predictor) == 1:
        return logistic(data, problem, first, rows, predictor, residual)
    return multinomial(data, work, problem, first, rows, residual)
