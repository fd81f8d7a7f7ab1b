"""Add rows to a problem's Hessian, for the slots that have entered since it was built."""

import numpy as np

from ...compiled.dense import add_products
from ...compiled.lanes import add_totals, fill, kernel, load, products, square_root, store, width
from ...compiled.layout import STRETCH
from ...smooth.losses import FLAT_EPSILONS
from . import ordinal
from .arrays import Data, Scratch
from .rows import build_columns

_SLOTS_IN_CACHE = 96  # a stretch of their columns takes 200 kB


@kernel
def _add_products(
    hessian: np.ndarray, left: np.ndarray, right: np.ndarray, start: int, size: int, rows: int
) -> None:
    """Add left·rightᵀ to the lower triangle, from row `start`, in blocks of 4 × 4 registers."""
    for first in range(0, size, _SLOTS_IN_CACHE):
        for i in range(max(start, first), size, 4):
            for j in range(first, min(first + _SLOTS_IN_CACHE, i + 4), 4):
                add_products(hessian, i, j, left, i, right, (j, j + 1, j + 2, j + 3), 0, rows)


@kernel
def _add_one_output(
    data: Data,
    work: Scratch,
    hessian: np.ndarray,
    chances: np.ndarray,
    start: int,
    size: int,
    first: int,
    rows: int,
) -> None:
    for row in range(0, rows, width(hessian)):
        curvature = fill(hessian, 2)
        if not data.quadratic:
            mean = load(chances, (0, first + row))
            curvature = (
                mean if data.poisson else mean - mean * mean
            ) + FLAT_EPSILONS * data.epsilon
        curvature *= load(data.weights, first + row)
        for slot in range(start, size):
            store(work.weighted, (slot, row), curvature * load(work.columns, (slot, row)))
    _add_products(hessian, work.weighted, work.columns, start, size, rows)


@kernel
def _subtract_within_output(
    data: Data,
    work: Scratch,
    hessian: np.ndarray,
    chance: np.ndarray,
    slots: np.ndarray,
    start: int,
    weights: np.ndarray,
    rows: int,
) -> None:
    """The products of one output's `slots` under its `chance`, for those from `start` on."""
    columns, at, weighted, last = work.columns, work.built_at, work.residuals, len(slots) - 1
    flat, old = FLAT_EPSILONS * data.epsilon, 0
    while old <= last and slots[old] < start:
        old += 1
    for i in range(old, len(slots), 4):
        for place in range(4):
            column = columns[at[slots[min(i + place, last)]]]
            for row in range(0, rows, width(hessian)):
                curvature = load(weights, row) * (load(chance, row) + flat)
                store(weighted, (place, row), curvature * load(column, row))
        for j in range(0, min(i + 4, len(slots)), 4):
            a, b = slots[j], slots[min(j + 1, last)]
            c, d = slots[min(j + 2, last)], slots[min(j + 3, last)]
            sums = products(weighted, 0, columns, (at[a], at[b], at[c], at[d]), 0, rows)
            tile = work.partial
            for place in range(0, 16, width(tile)):
                store(tile, place, 0)
            add_totals(tile, 0, sums)
            for one in range(i, min(i + 4, len(slots))):
                for other in range(j, min(j + 4, one + 1)):
                    hessian[slots[one], slots[other]] -= tile[4 * (one - i) + other - j]


@kernel
def _subtract_many_outputs(
    data: Data,
    work: Scratch,
    hessian: np.ndarray,
    chances: np.ndarray,
    start: int,
    size: int,
    first: int,
    rows: int,
) -> None:
    """The curvature between outputs c and d is p_c·δ_cd − p_c·p_d.

    Negated, its dear second part is the product of `work.scaled` with itself.
    """
    weights, roots, scale = data.weights[first:], work.by_level[0], work.by_level[1]
    for row in range(0, rows, width(hessian)):
        store(roots, row, square_root(load(weights, row)))
    for output in range(len(chances)):
        chance = chances[output, first:]
        slots = work.by_output[work.output_starts[output] : work.output_starts[output + 1]]
        for row in range(0, rows, width(hessian)):
            store(scale, row, load(roots, row) * load(chance, row))
        for slot in slots:
            column = work.columns[work.built_at[slot]]
            for row in range(0, rows, width(hessian)):
                store(work.scaled, (slot, row), load(scale, row) * load(column, row))
        _subtract_within_output(data, work, hessian, chance, slots, start, weights, rows)
    _add_products(hessian, work.scaled, work.scaled, start, size, rows)


@kernel
def _copy_from_gram(data: Data, work: Scratch, hessian: np.ndarray, start: int, size: int) -> None:
    for slot in range(start, size):
        own = work.column[slot]
        shift = data.gram[0, 0] * work.mean[slot]
        for other in range(1, slot + 1):
            hessian[slot, other] = data.gram[own, work.column[other]] - shift * work.mean[other]
    hessian[0, 0] = data.gram[0, 0]


@kernel
def extend(
    data: Data, work: Scratch, hessian: np.ndarray, chances: np.ndarray, built: int, size: int
) -> None:
    """Complete `hessian` for `size` slots, of which it has the first `built`."""
    start, length = built - built % 4, len(data.weights)
    for slot in range(start, (size + 3) // 4 * 4):
        for other in range(0, size, width(hessian)):
            store(hessian, (slot, other), 0)
    if len(data.gram):
        _copy_from_gram(data, work, hessian, start, size)
    for first in range(0, length, STRETCH):
        rows = min(STRETCH, length - first)
        if length > STRETCH:
            build_columns(data, work, size, first, rows)
        if len(data.contrasts):
            ordinal.prepare_products(data, work, hessian, chances, start, size, first, rows)
            _add_products(hessian, work.weighted, work.scaled, start, size, rows)
        elif len(work.predictor) == 1:
            _add_one_output(data, work, hessian, chances, start, size, first, rows)
        else:
            _subtract_many_outputs(data, work, hessian, chances, start, size, first, rows)
    negated = len(work.predictor) > 1 and not len(data.contrasts)
    for slot in range(start, size):
        for other in range(slot + 1 if negated else 0):
            hessian[slot, other] = -hessian[slot, other]
        for other in range(slot):
            hessian[other, slot] = hessian[slot, other]
        hessian[slot, slot] += work.ridge[slot]
        # Centring leaves a constant column with rounding noise, which must not pass for a column.
        noise = (
            64 * data.epsilon * work.mean[slot] ** 2 * hessian[work.output[slot], work.output[slot]]
        )
        # The factor keeps duplicated columns factorisable.
        hessian[slot, slot] = max(hessian[slot, slot], noise, data.epsilon**2) * (
            1 + 32 * data.epsilon
        )
