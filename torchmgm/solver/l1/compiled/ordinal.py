"""The loss of `smooth.ordinal` and its curvature, on a stretch of rows from row `first`.

Only output 0 has predictors. The chances that are kept are those of every level but the lowest.
"""

import numpy as np

from ...compiled.elementary import exp, log_1_plus
from ...compiled.lanes import fill, kernel, larger, load, square_root, store, total, width
from ...smooth.losses import FLAT_EPSILONS
from .arrays import Data, Scratch


@kernel
def loss(
    data: Data, work: Scratch, problem: int, first: int, rows: int, residual: np.ndarray
) -> float:
    """As those of `row_losses`."""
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
def prepare_products(
    data: Data,
    work: Scratch,
    hessian: np.ndarray,
    chances: np.ndarray,
    start: int,
    size: int,
    first: int,
    rows: int,
) -> None:
    """Set `work.weighted` and `work.scaled`, whose products are the Hessian through output 0.

    The Hessian is the covariance of the contrasts T. Each T_o is a multiple of T_0 and a rest that
    is uncorrelated with it. The rests concern only the intercepts, and are added to `hessian` here.
    """
    contrasts, scaled, flat = data.contrasts, work.scaled, FLAT_EPSILONS * data.epsilon
    levels, outputs = contrasts.shape
    own, means = work.by_level[:levels], work.by_level[levels:]
    for row in range(0, rows, width(hessian)):
        weight, lowest = load(data.weights, first + row), fill(hessian, 1)
        for level in range(1, levels):
            store(own, (level, row), load(chances, (level - 1, first + row)))
            lowest -= load(own, (level, row))
        store(own, (0, row), larger(0.0, lowest))
        variance = fill(hessian, 1)
        for output in range(outputs):
            mean = fill(hessian, 0)
            for level in range(levels):
                mean += contrasts[level, output] * load(own, (level, row))
            store(means, (output, row), mean)
            for other in range(output + 1):
                covariance = fill(hessian, flat if other == output else 0.0)
                for level in range(levels):
                    centred = contrasts[level, other] - load(means, (other, row))
                    covariance += (
                        load(own, (level, row)) * centred * (contrasts[level, output] - mean)
                    )
                if not other:
                    variance = variance if output else covariance
                    store(scaled, (output, row), covariance / variance)
                elif output >= start:
                    shared = load(scaled, (output, row)) * load(scaled, (other, row)) * variance
                    hessian[output, other] += total(weight * (covariance - shared))
        for slot in range(size):
            if slot >= outputs:
                store(scaled, (slot, row), load(work.columns, (slot, row)))
            store(work.weighted, (slot, row), weight * variance * load(scaled, (slot, row)))
