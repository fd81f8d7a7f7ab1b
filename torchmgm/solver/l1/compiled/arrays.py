"""The arrays that the kernels work on. They are all allocated here, in Python.

A block is some problems of one sample. A problem's working set is the first `size` of its slots,
and begins with its intercepts. Every axis that is read in vectors is padded to a multiple of
`PADDING`.
"""

from typing import NamedTuple

import numpy as np

PADDING = 16  # the most numbers in a vector
# The working set's columns are built for this many rows at a time, and then stay in the cache.
# It also keeps float32 sums short: the sums over stretches are float64.
STRETCH = 512


def aligned(shape: tuple[int, ...], dtype: np.dtype | type) -> np.ndarray:
    """Zeros that begin on a cache line. A vector that straddles two takes twice as long to load."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def padded(length: int) -> int:
    return -(-length // PADDING) * PADDING


class Data(NamedTuple):
    """The regressions of a block. They have either rows or a Gram matrix; the other is empty."""

    factors: np.ndarray  # (factors, rows)
    pairs: np.ndarray  # (2, columns): the two factors whose product is each column
    means: np.ndarray  # (columns,), with 0 for the intercept
    weights: np.ndarray  # (rows,), summing to 1
    responses: np.ndarray  # (problems, outputs, rows)
    penalties: np.ndarray  # (problems, outputs * columns)
    gram: np.ndarray  # (columns, columns): the Hessian of a squared loss
    slopes: np.ndarray  # (problems, columns): its gradient at zero
    constants: np.ndarray  # (problems,): its value there
    quadratic: bool
    epsilon: float  # of the precision
    tol: float
    max_rounds: int


class Points(NamedTuple):
    """Where each problem is on its path."""

    index: np.ndarray  # (problems, slots): output * columns + column
    value: np.ndarray  # (problems, slots)
    previous: np.ndarray  # (problems, slots): the answer before the last
    ridge: np.ndarray  # (problems, slots): 0 on a path, and the only penalty of a refit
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
        return cls(
            index,
            intercepts.copy(),
            intercepts.copy(),
            np.zeros_like(intercepts),
            np.full(problems, outputs),
            np.zeros(problems),
            np.zeros(problems),
            *rhos,
        )

    def with_slots(self, slots: int) -> "Points":
        index, value, previous, ridge = (_grown(array, (len(array), slots)) for array in self[:4])
        return self._replace(index=index, value=value, previous=previous, ridge=ridge)


class Curvatures(NamedTuple):
    """Each problem's Hessian, kept from one ρ to the next until it stops serving.

    A column that enters adds one row to it, at the same curvature of the rows as the others.
    """

    hessian: np.ndarray  # (problems, slots, slots), of centred columns
    built: np.ndarray  # (problems,): how many slots it covers
    chances: np.ndarray  # (problems, outputs, rows): the fitted chances that it was built at

    @classmethod
    def empty(cls, data: Data) -> "Curvatures":
        problems, outputs, rows = data.responses.shape
        chances = aligned((problems, outputs, 0 if data.quadratic else rows), data.means.dtype)
        return cls(np.zeros((problems, 0, 0), data.means.dtype), np.zeros(problems, int), chances)

    def with_slots(self, slots: int) -> "Curvatures":
        return self._replace(hessian=_grown(self.hessian, (len(self.built), slots, slots)))


class Journey(NamedTuple):
    """One walk of a block down a grid, with the answers so far."""

    rhos: np.ndarray  # (stages,)
    stage: np.ndarray  # (problems,)
    rounds: np.ndarray  # (problems,): spent at this stage, or -1 before the first gradient
    active: np.ndarray  # (problems,): those that go on come first, in the order of the next two
    residuals: np.ndarray  # (problems, outputs, rows): the weighted slopes of the loss
    figures: np.ndarray  # (4, stages, problems): loss, objective, violation and rounds
    found_place: np.ndarray  # (2, room): stage * problems + problem, and the coefficient
    found_value: np.ndarray  # (room,)
    counts: np.ndarray  # active problems, coefficients found, and answers found
    first_steps: int  # taken before the first gradient: none on a path, and all of a refit's
    stop: np.ndarray  # (1,): set from another thread to end the kernel early

    def with_room(self, room: int) -> "Journey":
        return self._replace(
            found_place=_grown(self.found_place, (2, room)),
            found_value=_grown(self.found_value, (room,)),
        )


class Work(NamedTuple):
    """Scratch for the one problem that is being solved. Its coefficients are of centred columns."""

    output: np.ndarray  # (slots,), like those down to `step`
    column: np.ndarray
    mean: np.ndarray
    threshold: np.ndarray
    ridge: np.ndarray
    beta: np.ndarray
    gradient: np.ndarray
    sums: np.ndarray  # float64
    start: np.ndarray
    slope: np.ndarray  # of the quadratic model
    inverse: np.ndarray  # of the Hessian's diagonal
    support: np.ndarray  # the slots that `factor` is of
    pivots: np.ndarray  # reciprocals of its diagonal
    half: np.ndarray
    change: np.ndarray
    step: np.ndarray
    factor: np.ndarray  # (slots, slots)
    columns: np.ndarray  # (slots, stretch), like the next two
    weighted: np.ndarray
    scaled: np.ndarray
    predictor: np.ndarray  # (outputs, stretch)

    @classmethod
    def of(cls, data: Data, slots: int) -> "Work":
        dtype, (_, outputs, rows) = data.means.dtype, data.responses.shape
        kinds = {"output": int, "column": int, "support": int, "sums": float}
        vectors = [aligned((slots,), kinds.get(name, dtype)) for name in cls._fields[:-5]]
        # One more vector a row keeps the rows from sharing their sets of the cache.
        stretch = min(rows, STRETCH) + PADDING
        heights = (slots, slots, slots if outputs > 1 else 0, outputs)
        stretches = [aligned((height, stretch), dtype) for height in heights]
        return cls._make([*vectors, aligned((slots, slots), dtype), *stretches])


def _grown(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    larger = aligned(shape, array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger
