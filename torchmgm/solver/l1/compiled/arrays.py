"""The arrays that the kernels work on. They are all allocated here, in Python.

A block is some problems of one sample. A problem's working set is the first `size` of its slots,
and begins with its intercepts. Every axis that is read in vectors is padded to a multiple of
`PADDING`.
"""

from typing import NamedTuple

import numpy as np

from ...compiled.layout import PADDING, STRETCH, aligned
from ...engine import Patience
from ..weights import FREE

_PARTNERS_AT_ONCE = 96  # a stretch of them takes 200 kB


def by_leader(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Data.leaders`, `partners` and `entries`. Of a pair, the factor with more partners leads."""
    times = np.bincount(pairs.ravel())
    times[0] = times.max() + 1  # the constant leads all main effects
    leader, partner = np.where(times[pairs[0]] >= times[pairs[1]], pairs, pairs[::-1])
    order = np.argsort(leader, kind="stable")
    counts = np.bincount(leader)
    room = -(-counts // 4) * 4
    starts = room.cumsum() - room
    entries = np.empty_like(order)
    entries[order] = np.arange(len(order)) + (starts - counts.cumsum() + counts)[leader[order]]
    partners = np.zeros(room.sum(), np.int32)
    partners[entries] = partner
    # Leaders take their partners in pieces. All first pieces come first, and share the cache.
    piece, own = np.nonzero(np.arange(0, room.max(), _PARTNERS_AT_ONCE)[:, None] < room)
    begins = starts[own] + piece * _PARTNERS_AT_ONCE
    ends = np.minimum(begins + _PARTNERS_AT_ONCE, (starts + room)[own])
    leaders = np.column_stack([own, begins, ends])
    entries = entries // 4 * 16 + entries % 4
    return leaders, partners, entries.astype(np.int32)


class Data(NamedTuple):
    """The regressions of a block. They have either rows or a Gram matrix; the other is empty."""

    factors: np.ndarray  # (factors, rows)
    pairs: np.ndarray  # (2, columns): the two factors whose product is each column
    leaders: np.ndarray  # (leaders, 3): a factor, and where some of its partners start and end
    partners: np.ndarray  # the factors that each leader is multiplied by, padded to fours
    entries: np.ndarray  # (columns,): each column's place in `Scratch.partial`, for residual 0
    means: np.ndarray  # (columns,): 0 for the intercept, and NaN until a kernel needs one
    weights: np.ndarray  # (rows,), summing to 1
    responses: np.ndarray  # (problems, outputs, rows)
    patterns: np.ndarray  # this and the next four are the arrays of `Weights`, by problem
    pattern: np.ndarray
    scales: np.ndarray
    special_column: np.ndarray
    special_weight: np.ndarray
    gram: np.ndarray  # (columns, columns): the Hessian of a squared loss
    slopes: np.ndarray  # (problems, columns): its gradient at zero
    constants: np.ndarray  # (problems,): its value there
    contrasts: np.ndarray  # (levels, outputs): those of an ordinal loss, and otherwise empty
    quadratic: bool
    poisson: bool  # any other loss is logistic or multinomial
    mains: int  # the columns that are a single factor, which come first
    epsilon: float  # of the precision
    tol: float
    max_rounds: int


class Points(NamedTuple):
    """Where each problem is on its path."""

    coefficient: np.ndarray  # (problems, slots): output * columns + column
    value: np.ndarray  # (problems, slots)
    previous: np.ndarray  # (problems, slots): the answer before the last
    ridge: np.ndarray  # (problems, slots): 0 on a path, and the only penalty of a refit
    weight: np.ndarray  # (problems, slots): in the penalty
    slope: np.ndarray  # (problems, slots): the gradient of the loss
    score: np.ndarray  # (problems, slots): of the columns that a scan may replace, and else ∞
    size: np.ndarray  # (problems,), like the rest
    loss: np.ndarray
    violation: np.ndarray  # on the working set
    last_rho: np.ndarray  # of the last answer
    previous_rho: np.ndarray

    @classmethod
    def at(cls, intercepts: np.ndarray, columns: int) -> "Points":
        """Problems at their `intercepts` (problems, outputs)."""
        problems, outputs = intercepts.shape
        index = np.tile(np.arange(outputs) * columns, (problems, 1))
        rhos = np.full((2, problems), np.inf)
        return cls._make(
            [
                index,
                intercepts.copy(),
                intercepts.copy(),
                *np.zeros((4, problems, outputs), intercepts.dtype),
                np.full(problems, outputs),
                np.zeros(problems),
                np.zeros(problems),
                *rhos,
            ]
        )

    def with_free(self, columns: np.ndarray, free: np.ndarray) -> "Points":
        """With those of `columns` (problems, any) that are `free`, after the only intercept."""
        if not free.any():
            return self
        points, (problem, _) = self.with_slots(1 + int(free.sum(1).max())), np.nonzero(free)
        slot = free.cumsum(1)[free]
        points.coefficient[problem, slot], points.weight[problem, slot] = columns[free], FREE
        return points._replace(size=1 + free.sum(1))

    def with_slots(self, slots: int) -> "Points":
        grown = (_grown(x, (len(x), slots)) if x.ndim == 2 else x for x in self)
        return Points._make(grown)


class Bounds(NamedTuple):
    """What a wide problem's last gradients have left, for main effects and for products.

    `watch.py` explains the names. For other problems, these arrays are empty.
    """

    reference: np.ndarray  # (problems, 2, rows): the weighted slopes of the loss
    rest: np.ndarray  # (problems, 2), like the next two
    reach: np.ndarray
    bound: np.ndarray  # at the current point
    inverse_weights: np.ndarray  # (rows,), and 0 for padding
    # The rest are (problems,), for the scan under way.
    rho: np.ndarray
    excess: np.ndarray  # the most that a column outside the working set violates by
    to_beat: np.ndarray  # the score that a column needs, to be watched
    vacancies: np.ndarray  # how many more may be watched before one has to go

    @classmethod
    def unknown(cls, reach: np.ndarray, weights: np.ndarray) -> "Bounds":
        rest, bound = np.full((2, *reach.shape), np.inf)
        inverse = np.divide(1, weights, np.zeros_like(weights), where=weights > 0)
        reference = aligned((*reach.shape, len(weights)), weights.dtype)
        scanning = (*np.zeros((3, len(reach))), np.zeros(len(reach), int))
        return cls._make([reference, rest, reach.astype(float), bound, inverse, *scanning])


class Curvatures(NamedTuple):
    """Each problem's Hessian, kept from one ρ to the next until it stops serving.

    A column that enters adds one row to it, at the same curvature of the rows as the others.
    Wide problems take turns with a single one, since each scan changes their working sets.
    """

    hessian: np.ndarray  # (problems, slots, slots), of centred columns
    built: np.ndarray  # (problems,): how many slots it covers
    # (problems, outputs, rows): the fitted chances or rates that it was built at
    chances: np.ndarray

    @classmethod
    def empty(cls, data: Data, wide: bool = False) -> "Curvatures":
        problems, outputs, rows = data.responses[: 1 if wide else None].shape
        chances = aligned((problems, outputs, 0 if data.quadratic else rows), data.means.dtype)
        return cls(np.zeros((problems, 0, 0), data.means.dtype), np.zeros(problems, int), chances)

    def with_slots(self, slots: int) -> "Curvatures":
        return self._replace(
            hessian=_grown(self.hessian, (len(self.built), slots, slots), zeros=False)
        )


class Leaving(NamedTuple):
    """The `Patience` with one sample. By default it has no end."""

    price: float = 0.0
    margin: float = np.inf
    rows: float = 0.0
    most_terms: float = np.inf

    @classmethod
    def of(cls, patience: Patience, sample: int) -> "Leaving":
        own = (patience.price, patience.margin, patience.rows[sample], patience.most_terms[sample])
        return cls._make(map(float, own))


class Journey(NamedTuple):
    """One walk of a block down a grid, with the answers so far."""

    rhos: np.ndarray  # (stages,)
    stage: np.ndarray  # (problems,)
    rounds: np.ndarray  # (problems,): spent at this stage, or -1 before the first gradient
    active: np.ndarray  # (problems,): those that go on come first, in the order of the next two
    to_scan: np.ndarray  # (problems,): how many of its two parts a wide one needs scanned
    residuals: np.ndarray  # (problems * outputs, rows): the weighted slopes of the loss
    gradients: np.ndarray  # (problems * outputs * columns,)
    kept: np.ndarray  # (problems, their gradients) at the end of the grid, or empty
    entries: np.ndarray  # (problems,): the ρ at which each would gain a column, or empty
    figures: np.ndarray  # (4, stages, problems): loss, objective, violation and rounds
    found_place: np.ndarray  # (2, room): stage * problems + problem, and the coefficient
    found_value: np.ndarray  # (room,)
    counts: np.ndarray  # active problems, coefficients found, and answers found
    leaving: Leaving
    least: np.ndarray  # (problems,): of the criterion that `leaving` goes by
    first_steps: int  # taken before the first gradient: none on a path, and all of a refit's
    stop: np.ndarray  # (1,): set from another thread to end the kernel early

    def with_room(self, room: int) -> "Journey":
        return self._replace(
            found_place=_grown(self.found_place, (2, room), zeros=False),
            found_value=_grown(self.found_value, (room,), zeros=False),
        )


class Scratch(NamedTuple):
    """Scratch for the one problem that is being solved. Its coefficients are of centred columns."""

    output: np.ndarray  # (slots,), like those down to `step`
    column: np.ndarray
    support: np.ndarray  # the slots that `factor` is of
    built_at: np.ndarray  # the row of `columns`, which the slots of one column share
    by_output: np.ndarray  # the slots, in the order of their outputs
    used: np.ndarray  # the slots of one output that are not 0
    sums: np.ndarray  # float64
    mean: np.ndarray
    threshold: np.ndarray
    ridge: np.ndarray
    beta: np.ndarray
    gradient: np.ndarray
    start: np.ndarray
    slope: np.ndarray  # of the quadratic model
    inverse: np.ndarray  # of the Hessian's diagonal
    pivots: np.ndarray  # reciprocals of the diagonal of `factor`
    half: np.ndarray
    change: np.ndarray
    step: np.ndarray
    output_starts: np.ndarray  # (outputs + 1,): in `by_output`
    factor: np.ndarray  # (slots, slots)
    columns: np.ndarray  # (slots, stretch), like the next two
    weighted: np.ndarray
    scaled: np.ndarray
    predictor: np.ndarray  # (outputs, stretch)
    residuals: np.ndarray  # (4, stretch): scaled by a leader
    by_level: np.ndarray  # (2 * levels or 3, stretch): for an ordinal or a multinomial loss
    penalties: np.ndarray  # (outputs * columns,): the problem's weights, while they are scanned
    partial: np.ndarray  # the gradients of `residuals`, in tiles of 4 × 4

    @classmethod
    def of(cls, data: Data, slots: int, wide: bool = False) -> "Scratch":
        dtype, (_, outputs, rows) = data.means.dtype, data.responses.shape
        vectors = [*np.zeros((6, slots), int), np.zeros(slots), *aligned((12, slots), dtype)]
        vectors.append(np.zeros(outputs + 1, int))
        heights = np.cumsum(
            [
                slots,
                slots,
                slots if outputs > 1 or len(data.contrasts) else 0,
                outputs,
                4,
                max(2 * len(data.contrasts), 3),
            ]
        ).tolist()
        # Rows are read four vectors at a time. One more keeps them from sharing sets of the cache.
        length = -(-min(rows, STRETCH) // (4 * PADDING)) * 4 * PADDING + PADDING
        stretches = aligned((heights[-1], length), dtype)
        parts = [stretches[start:end] for start, end in zip([0, *heights], heights, strict=False)]
        penalties = aligned((0 if wide else outputs * len(data.means),), dtype, zeros=False)
        partial = aligned((4 * len(data.partners) if rows else 0,), dtype, zeros=False)
        return cls._make([*vectors, aligned((slots, slots), dtype), *parts, penalties, partial])


def _grown(array: np.ndarray, shape: tuple[int, ...], zeros: bool = True) -> np.ndarray:
    larger = aligned(shape, array.dtype, zeros)
    larger[tuple(map(slice, array.shape))] = array
    return larger
