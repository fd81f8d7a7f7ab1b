"""Add rows to a problem's Hessian, for the slots that have entered since it was built."""

import numpy as np

from ...compiled.dense import add_products
from ...compiled.lanes import fill, kernel, load, store, total, width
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
def _add_within_output(work: Scratch, hessian: np.ndarray, slot: int, rows: int) -> None:
    """Add the products of `work.weighted[slot]` with its output's columns, up to its own."""
    columns, at, weighted = work.columns, work.built_at, work.weighted[slot]
    others = work.by_output[work.output_starts[work.output[slot]] :]
    count = 1
    while others[count - 1] != slot:
        count += 1
    for place in range(0, count, 4):
        at_a, at_b = at[others[place]], at[others[min(place + 1, count - 1)]]
        at_c, at_d = at[others[min(place + 2, count - 1)]], at[others[min(place + 3, count - 1)]]
        a = b = c = d = fill(hessian, 0)
        for row in range(0, rows, width(hessian)):
            own = load(weighted, row)
            a, b = a + own * load(columns, (at_a, row)), b + own * load(columns, (at_b, row))
            c, d = c + own * load(columns, (at_c, row)), d + own * load(columns, (at_d, row))
        sums = (a, b, c, d)
        for turn in range(min(4, count - place)):
            hessian[slot, others[place + turn]] += total(sums[turn])


@kernel
def _add_many_outputs(
    data: Data,
    work: Scratch,
    hessian: np.ndarray,
    chances: np.ndarray,
    start: int,
    size: int,
    first: int,
    rows: int,
) -> None:
    """The curvature between outputs c and d is p_c·δ_cd − p_c·p_d."""
    scaled, weighted, lanes = work.scaled, work.weighted, width(hessian)
    weights, flat = data.weights[first:], FLAT_EPSILONS * data.epsilon
    for slot in work.by_output[:size]:
        chance, column = chances[work.output[slot], first:], work.columns[work.built_at[slot]]
        for row in range(0, rows, lanes):
            store(scaled, (slot, row), load(chance, row) * load(column, row))
        if slot >= start:
            for row in range(0, rows, lanes):
                floored = load(scaled, (slot, row)) + flat * load(column, row)
                store(weighted, (slot, row), floored * load(weights, row))
            _add_within_output(work, hessian, slot, rows)
            for row in range(0, rows, lanes):
                store(weighted, (slot, row), (0.0 - load(weights, row)) * load(scaled, (slot, row)))
    _add_products(hessian, weighted, scaled, start, size, rows)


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
            _add_many_outputs(data, work, hessian, chances, start, size, first, rows)
    for slot in range(start, size):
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
