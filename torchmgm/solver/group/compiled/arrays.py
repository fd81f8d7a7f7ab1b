"""The arrays that the kernel works on. They are all allocated here, in Python."""

from typing import NamedTuple

import numpy as np

from ...compiled.layout import PADDING, STRETCH, aligned, padded


class Sample(NamedTuple):
    """The regressions of one sample."""

    weights: np.ndarray  # (rows,), summing to 1
    responses: np.ndarray  # (problems, outputs, rows)
    scales: np.ndarray  # (problems, coefficients)
    coefficient: np.ndarray  # (lines, factors): the one at each place of the whole grid, or -1
    variance: np.ndarray  # (lines, factors): of each one's column
    radii: np.ndarray  # (groups,), ending in the 0 of the factors that are in none
    contrasts: np.ndarray  # like the next five, as in the ℓ1 kernel's `Data`
    quadratic: bool
    poisson: bool
    epsilon: float
    tol: float
    max_rounds: int
    stop: np.ndarray


class Grid(NamedTuple):
    """Coefficients by line and by factor. A line is one output and one leading factor.

    The first lines are those of the constant, so that an output's intercept is at (output, 0).
    Points are coefficients of centred columns, times their scales. Empty places have the unit 0.
    """

    size: np.ndarray  # its lines and its factors
    values: np.ndarray  # (factors, rows)
    transposed: np.ndarray  # (rows, factors)
    group: np.ndarray  # (factors,), like the next
    factor: np.ndarray  # its number in the whole grid
    line: np.ndarray  # (lines,): likewise
    leader: np.ndarray  # (lines,): a place among the factors
    output: np.ndarray  # (lines,)
    span: np.ndarray  # (lines, 2): the factors between which it has coefficients
    mean: np.ndarray  # (lines, factors), like the rest
    unit: np.ndarray  # takes a point to a coefficient
    metric: np.ndarray
    point: np.ndarray
    ahead: np.ndarray  # the point with its momentum
    force: np.ndarray
    spare: np.ndarray

    @classmethod
    def with_room(cls, lines: int, factors: int, rows: int, dtype: np.dtype) -> "Grid":
        """Lines are read four at a time, and the last axes two vectors at a time."""
        width = padded(factors) + 2 * PADDING
        return cls._make(
            [
                np.zeros(2, int),
                aligned((factors, rows + PADDING), dtype),
                aligned((rows, width), dtype),
                *np.zeros((2, factors), int),
                *np.zeros((3, lines), int),
                np.zeros((lines, 2), int),
                *aligned((7, lines + 3, width), dtype),
            ]
        )


class Progress(NamedTuple):
    """Where one problem is on its path, in the whole grid."""

    point: np.ndarray  # (lines, factors), like the next
    previous: np.ndarray  # the answer before the last
    t: np.ndarray  # (groups,), like the next: the norms that the proximal map iterates on
    previous_t: np.ndarray
    figures: np.ndarray  # the curvature, and the values of ρ of the last two answers


class Room(NamedTuple):
    """Scratch for the one problem that is being solved."""

    t: np.ndarray  # (groups,), like those down to `leap`
    radius: np.ndarray
    velocity: np.ndarray  # the last factor of t
    inertia: np.ndarray
    figure: np.ndarray  # that a coefficient sums over its two groups
    sums: np.ndarray
    shares: np.ndarray
    norms: np.ndarray
    load: np.ndarray
    leap: np.ndarray
    by_factor: np.ndarray  # (3, factors): the last figure, and sums down the lines
    counts: np.ndarray  # (factors + 1,): how many of those before each are in the part
    fitted: np.ndarray  # (3, outputs, rows): the predictors at the point, ahead, and at the next
    residuals: np.ndarray  # (2, outputs, rows)
    predictor: np.ndarray  # (outputs, stretch)
    by_level: np.ndarray
    tile: np.ndarray  # (2, 4, a stretch or the factors)
    totals: np.ndarray  # (outputs,)

    @classmethod
    def of(cls, sample: Sample, whole: Grid) -> "Room":
        dtype, (_, outputs, rows) = sample.weights.dtype, sample.responses.shape
        width = whole.point.shape[1]
        return cls._make(
            [
                *aligned((10, padded(len(sample.radii))), dtype),
                aligned((3, width), dtype),
                np.zeros(width, int),
                aligned((3, outputs, rows), dtype),
                aligned((2, outputs, rows), dtype),
                aligned((outputs, STRETCH), dtype),
                aligned((max(len(sample.contrasts), 3), STRETCH), dtype),
                aligned((2, 4, max(STRETCH + PADDING, width)), dtype),
                np.zeros(outputs),
            ]
        )


class Answers(NamedTuple):
    """Those of one problem, along a grid of ρ."""

    rhos: np.ndarray
    figures: np.ndarray  # (4, rhos): loss, objective, violation and rounds
    ends: np.ndarray  # (rhos + 1,): of each one's coefficients in the next two
    coefficient: np.ndarray
    value: np.ndarray
