"""What the kernels of the tests read, write and work in."""

from typing import NamedTuple

import numpy as np

from ...solver.compiled.layout import PADDING, STRETCH, aligned, padded

STATISTIC, DEGREES, DEVIANCE, SLOPE = range(4)  # the places of the fields of `TermTests`


class Regressions(NamedTuple):
    """The arrays of `Samples` and of a `Bucket`. Those that it lacks are empty."""

    values: np.ndarray  # (samples, factors, rows)
    means: np.ndarray
    outcomes: np.ndarray
    weights: np.ndarray
    observed: np.ndarray
    gram: np.ndarray
    sample: np.ndarray  # (problems,), like the next four
    node: np.ndarray
    factor: np.ndarray
    step: np.ndarray  # of a logistic regression, from 0
    columns: np.ndarray  # how many
    slot: np.ndarray  # (problems, k), like the next two
    left: np.ndarray
    right: np.ndarray
    complete: np.ndarray  # (problems, variables)
    linear: bool
    by_gram: bool
    picking: bool  # whether the rows that have weight are few enough to pick out
    stop: np.ndarray  # (1,): set from another thread to end a kernel early


class Fitted(NamedTuple):
    """The fits. `NodeFits` explains the names."""

    value: np.ndarray  # (problems, k), and at first the start
    covariance: np.ndarray  # (problems, k, k) with padding, or empty if it is not wanted
    size: np.ndarray  # (problems,), like the rest
    ridge: np.ndarray
    observed_share: np.ndarray
    events: np.ndarray
    residual_squares: np.ndarray
    loss: np.ndarray
    violation: np.ndarray
    converged: np.ndarray
    tolerance: float


class Candidates(NamedTuple):
    """Terms to test outside the regressions. Their factors lie in one span."""

    begin: int  # the span's first factor
    length: int
    first: np.ndarray  # (terms,): each one's first factor, counted from `begin`
    width: np.ndarray  # (terms,)
    straight: np.ndarray  # (terms,)
    size_class: np.ndarray  # (terms,)
    tested: np.ndarray  # (problems, terms)
    quantile: float  # the normal one of the level under which a term gets the guards
    most: int  # of a regression's terms of one class, that get them
    # For stand-ins, and otherwise empty:
    pulls: np.ndarray  # (problems, k): each held column's, for its own term
    swaps: np.ndarray  # (2, problems, slots, terms): a held term's pull·β moves, and its variance


class Directions(NamedTuple):
    """Room for the guards of one regression's terms."""

    rows: np.ndarray  # (all rows,): those that were picked
    by_row: np.ndarray  # (8, rows): what the powers of a direction are summed against
    slopes: np.ndarray  # (terms, k): the held columns' part in each direction
    along: np.ndarray  # (4, stretch): some directions
    sums: np.ndarray  # (terms, 9), in float64 like the next three
    inflation: np.ndarray  # (terms,)
    score: np.ndarray  # (terms,): each one's unguarded sum of squares
    block: np.ndarray  # one term's covariance or information

    @classmethod
    def with_room(cls, of: Regressions, terms: int, width: int, columns: int) -> "Directions":
        dtype, rows = of.values.dtype, of.values.shape[2]
        return cls(
            np.empty(rows, np.uint32),
            aligned((8, rows + PADDING), dtype, zeros=False),
            aligned((terms + 4, padded(columns)), dtype),
            aligned((4, STRETCH + PADDING), dtype),
            np.empty((terms, 9)),
            np.empty(terms),
            np.empty(terms),
            aligned((width, padded(width)), np.float64),
        )


class Projections(NamedTuple):
    """Room for one regression's score tests. C are the candidates' columns, and X those held."""

    picked: np.ndarray  # (span, rows): C on the picked rows
    weighted: np.ndarray  # (k + 1, stretch): WX, and the weighted residuals
    crossed: np.ndarray  # (k + 1, span): XᵀWC, and the scores
    on_held: np.ndarray  # (k, span): Σ·XᵀWC
    bands: np.ndarray  # (widest term, span): the information, by distance from its diagonal
    shared_bands: np.ndarray  # those of CᵀWC, which the linear regressions of a sample share
    shared_by: np.ndarray  # (1,): the sample that they are of, or -1
    diagonal: np.ndarray  # (span,): of CᵀWC, like the next
    steps: np.ndarray
    explained: np.ndarray  # (terms,), like the next
    order: np.ndarray

    @classmethod
    def with_room(cls, of: Regressions, candidates: Candidates) -> "Projections":
        dtype, columns, widest = of.values.dtype, of.slot.shape[1] + 5, candidates.width.max()
        span = padded(candidates.length + widest) + PADDING
        return cls._make(
            [
                aligned((span * of.picking, of.values.shape[2]), dtype, zeros=False),
                aligned((columns, STRETCH + PADDING), dtype),
                aligned((columns, span), dtype),
                aligned((columns, span), dtype),
                *aligned((2, widest, span), dtype),
                np.full(1, -1),
                np.empty(span),
                np.empty(span),
                np.empty(len(candidates.first)),
                np.empty(len(candidates.first), int),
            ]
        )
