"""The guards of one regression's terms, which `guards` explains.

One pass over a direction h gives all the sums that they need. The weights are w, the residuals r,
and the model's variance is v, which for a linear regression is taken as 1 here.
"""

import math

import numpy as np

from ...solver.compiled.lanes import fill, kernel, load, store, total, width
from ...solver.compiled.refit import Newton
from ..guards import OWN_ERRORS, POOLED_ERRORS, SERIES_LIMIT, TINY
from .arrays import Directions

BY_MODEL = 0  # Σ h²·w·v
WITH_WEIGHTS = 1  # Σ h²·w²·v
SANDWICH = 2  # Σ h²·w²·r²
WITH_RESIDUAL = 3  # Σ h²·w·r
NOISE = 4  # Σ h⁴·w⁴, times the variance of r² if logistic
CUMULANT = 5  # Σ h³·w³, times the third cumulant if logistic
CUBES = 6  # Σ h³·w
WITH_SQUARES = 7  # Σ h·w·r²
LOST = 8  # the deviance that a logistic regression loses by stepping back along h


@kernel
def prepare(
    work: Newton, room: Directions, rows: int, linear: bool, size: float
) -> tuple[float, float, float]:
    """Set `room.by_row`. Returns the means of the residuals' squares, cubes and fourth powers."""
    by_row = room.by_row
    second = third = fourth = fill(by_row, 0)
    for row in range(0, rows, width(by_row)):
        weight, residual = load(work.weight, row), load(work.residual, row)
        variance = spread = skew = load(work.variance, row)
        if not linear:
            spread = variance * (1.0 - 4.0 * variance)
            skew = variance * (1.0 - 2.0 * (load(work.response, row) - residual))
        squared_weight, squares = weight * weight, weight * residual * residual
        store(by_row, (BY_MODEL, row), weight * variance)
        store(by_row, (WITH_WEIGHTS, row), squared_weight * variance)
        store(by_row, (SANDWICH, row), weight * squares)
        store(by_row, (WITH_RESIDUAL, row), weight * residual)
        store(by_row, (NOISE, row), squared_weight * squared_weight * spread)
        store(by_row, (CUMULANT, row), squared_weight * weight * skew)
        store(by_row, (CUBES, row), weight)
        store(by_row, (WITH_SQUARES, row), squares)
        second += squares
        third += squares * residual
        fourth += squares * residual * residual
    return max(total(second) / size, TINY), total(third) / size, total(fourth) / size


@kernel
def add_sums(room: Directions, term: int, direction: np.ndarray, first: int, rows: int) -> None:
    """Add to a term's sums, from its `direction` on the stretch from row `first`."""
    by_row, sums = room.by_row, room.sums[term]
    by_model = with_weights = sandwich = with_residual = fill(by_row, 0)
    noise = cumulant = cubes = with_squares = fill(by_row, 0)
    for place in range(0, rows, width(by_row)):
        row, plain = first + place, load(direction, place)
        squared = plain * plain
        cubed = squared * plain
        by_model += squared * load(by_row, (BY_MODEL, row))
        with_weights += squared * load(by_row, (WITH_WEIGHTS, row))
        sandwich += squared * load(by_row, (SANDWICH, row))
        with_residual += squared * load(by_row, (WITH_RESIDUAL, row))
        noise += squared * squared * load(by_row, (NOISE, row))
        cumulant += cubed * load(by_row, (CUMULANT, row))
        cubes += cubed * load(by_row, (CUBES, row))
        with_squares += plain * load(by_row, (WITH_SQUARES, row))
    found = by_model, with_weights, sandwich, with_residual, noise, cumulant, cubes, with_squares
    for place in range(len(found)):
        sums[place] = total(found[place]) + (sums[place] if first else 0)


@kernel
def _beyond_noise(excess: float, noise: float) -> float:
    excess = max(excess, TINY)
    return max(excess - noise / excess, 0.0)


@kernel
def _excess_and_noise(sums: np.ndarray, variance: float, spread: float) -> tuple[float, float]:
    with_weights = max(sums[WITH_WEIGHTS] * variance, TINY)
    excess = max(sums[SANDWICH], TINY) / with_weights - 1
    return excess, sums[NOISE] * spread / with_weights / with_weights


@kernel
def set_inflations(
    room: Directions, terms: int, linear: bool, moments: tuple[float, float, float]
) -> None:
    """`guards.sandwich_inflation` of the first `terms`, given the `moments` from `prepare`."""
    variance = moments[0] if linear else 1.0
    spread = moments[2] - variance * variance if linear else 1.0
    mean_excess = mean_noise = 0.0
    for term in range(terms):
        excess, noise = _excess_and_noise(room.sums[term], variance, spread)
        mean_excess += excess / terms if math.isfinite(excess) else 0.0
        mean_noise += noise / terms if math.isfinite(noise) else 0.0
    pooled = _beyond_noise(mean_excess, POOLED_ERRORS**2 * mean_noise / max(terms, 1))
    trust = 1 - pooled / max(mean_excess, TINY)
    for term in range(terms):
        sums = room.sums[term]
        excess, noise = _excess_and_noise(sums, variance, spread)
        own = _beyond_noise(excess - pooled, OWN_ERRORS**2 * trust * noise * (1 + pooled) ** 2)
        by_weights = max(sums[WITH_WEIGHTS] * variance, TINY) / max(sums[BY_MODEL] * variance, TINY)
        room.inflation[term] = by_weights * (1 + pooled + own)


@kernel
def skew_factor(room: Directions, term: int, second: float, third: float) -> float:
    """`guards.skew_factor`, for residuals with these moments. Logistic ones are in the sums."""
    variance = room.sums[term, WITH_WEIGHTS] * second
    excess = room.score[term] / variance * room.sums[term, CUMULANT] * third / variance
    excess = max(excess, -0.99) if math.isfinite(excess) else 0.0
    if abs(excess) < SERIES_LIMIT:
        return 1 - excess / 3
    return 2 * ((1 + excess) * math.log1p(excess) - excess) / (excess * excess)


@kernel
def log1p(x: float) -> float:
    """Most terms explain little. For those, a short series is as exact and much faster."""
    if x > 0.1:
        return math.log1p(x)
    ratio = x / (2 + x)
    square = ratio * ratio
    return (
        2 * ratio * (1 + square * (1 / 3 + square * (1 / 5 + square * (1 / 7 + square * (1 / 9)))))
    )


@kernel
def as_chi_squared(log_ratio: float, residual_degrees: float, degrees: float) -> float:
    """`guards.f_as_chi_squared`, from the log of the ratio of two residual sums of squares."""
    return max(residual_degrees + degrees / 2 - 1, 0.0) * log_ratio
