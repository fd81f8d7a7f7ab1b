"""A small lasso with a quadratic loss: the model of one Newton step.

Sweeps of coordinate descent find the signs. Where they are slow to settle, as among correlated
columns, a Cholesky solve on those signs finishes. `work.slope` is the model's gradient throughout.
"""

import math
from typing import Any

import numpy as np

from ...compiled.dense import add_multiple
from ...compiled.lanes import (
    fill,
    kernel,
    larger,
    load,
    magnitude,
    most,
    store,
    total,
    where_positive,
    width,
)
from .arrays import Scratch

_MOST_TURNS = 60  # of a sweep and perhaps a solve; the Newton iteration carries on from there
_SLOTS_PER_SWEEP = 8  # a factorisation costs about one sweep for this many slots


@kernel
def gaps(gradient: Any, value: Any, threshold: Any) -> Any:
    """How far a vector of coefficients are from their optimality conditions."""
    pull = where_positive(value, threshold, 0.0 - threshold)
    return where_positive(
        magnitude(value), magnitude(gradient + pull), magnitude(gradient) - threshold
    )


@kernel
def _sweep(work: Scratch, hessian: np.ndarray, size: int) -> float:
    """Minimise along each slot in turn. Returns the model's violation afterwards."""
    beta, slope, threshold = work.beta, work.slope, work.threshold
    for slot in range(size):
        if beta[slot] == 0 and abs(slope[slot]) <= threshold[slot]:
            continue
        free = beta[slot] - slope[slot] * work.inverse[slot]
        shrink = threshold[slot] * work.inverse[slot]
        new = free - min(max(free, -shrink), shrink)
        add_multiple(slope, new - beta[slot], hessian[slot], 0, size)
        beta[slot] = new
    worst = fill(beta, 0)
    for slot in range(0, size, width(beta)):
        worst = larger(gaps(load(slope, slot), load(beta, slot), load(threshold, slot)), worst)
    return most(worst)


@kernel
def _factorise(work: Scratch, hessian: np.ndarray, size: int, known: int, epsilon: float) -> int:
    """The Cholesky factor on the support, whose size it returns. It reuses `known` rows.

    Row r is that of slot `support[r]`. It spans all later slots, to be read in whole vectors.
    """
    factor, lanes, count = work.factor, width(hessian), 0
    for slot in range(size):
        if work.beta[slot] == 0 and work.threshold[slot] > 0:
            continue
        if count >= known or work.support[count] != slot:
            known, work.support[count] = 0, slot
            begin, last = slot - slot % lanes, size - 1 - (size - 1) % lanes
            for first in range(begin, size, 3 * lanes):
                # Three vectors at once, so that no sum waits. Past the end, they repeat the last.
                second, third = min(first + lanes, last), min(first + 2 * lanes, last)
                a, b = load(hessian, (slot, first)), load(hessian, (slot, second))
                c = load(hessian, (slot, third))
                for row in range(np.uint64(count)):
                    times = fill(factor, factor[row, np.uint64(slot)])
                    a -= times * load(factor, (row, first))
                    b -= times * load(factor, (row, second))
                    c -= times * load(factor, (row, third))
                store(factor, (count, first), a)
                store(factor, (count, second), b)
                store(factor, (count, third), c)
            pivot = 1 / math.sqrt(max(factor[count, slot], 16 * epsilon * hessian[slot, slot]))
            work.pivots[count] = pivot
            for other in range(begin, size, lanes):
                store(factor, (count, other), load(factor, (count, other)) * work.pivots[count])
        count += 1
    return count


@kernel
def _newton_step(work: Scratch, size: int, count: int) -> None:
    """Set `work.step` to the model's minimum on the support and its signs, less `work.beta`."""
    factor = work.factor
    rest = work.change
    step = work.step
    lanes = width(work.factor)
    for slot in range(size):
        rest[slot] = -work.slope[slot] - math.copysign(work.threshold[slot], work.beta[slot])
    for row in range(count):
        slot = work.support[row]
        work.half[row] = rest[slot] * work.pivots[row]
        for other in range(slot - slot % lanes, size, lanes):
            store(rest, other, load(rest, other) - work.half[row] * load(factor, (row, other)))
    for slot in range(0, size, lanes):
        store(step, slot, 0)
    for row in range(count - 1, -1, -1):
        slot, later = work.support[row], fill(step, 0)
        for other in range(slot - slot % lanes, size, lanes):
            later += load(factor, (row, other)) * load(step, other)
        step[slot] = (work.half[row] - total(later)) * work.pivots[row]


@kernel
def _try_step(work: Scratch, hessian: np.ndarray, size: int, length: float) -> bool:
    """Go `length` along `work.step`, stopping coefficients at zero, if that lowers the model."""
    beta, moves, change, lanes = work.beta, work.half, work.change, width(work.beta)
    for slot in range(0, size, lanes):
        value, move = load(beta, slot), length * load(work.step, slot)
        # With room for rounding, so that the first to reach zero lands on it.
        stopped = where_positive(-0.99999 * value * value - move * value, 0.0 - value, move)
        store(moves, slot, where_positive(load(work.threshold, slot), stopped, move))
    gain = fill(beta, 0)
    for first in range(0, size, lanes):
        even = odd = fill(beta, 0)  # they take turns, so that no sum waits
        for slot in range(np.uint64(size)):
            even, odd = odd + moves[slot] * load(hessian, (slot, first)), even
        store(change, first, even + odd)
        threshold = load(work.threshold, first)
        pull = where_positive(load(beta, first), threshold, 0.0 - threshold)
        gain -= load(moves, first) * (load(work.slope, first) + pull + 0.5 * (even + odd))
    if not total(gain) > 0:
        return False
    for slot in range(0, size, lanes):
        store(beta, slot, load(beta, slot) + load(moves, slot))
        store(work.slope, slot, load(work.slope, slot) + load(change, slot))
    return True


@kernel
def _first_zero(work: Scratch, size: int) -> float:
    """How far along `work.step` the first coefficient reaches zero, up to the whole step."""
    length = 1.0
    for slot in range(size):
        if work.threshold[slot] > 0 and work.step[slot] * work.beta[slot] < 0:
            length = min(length, -work.beta[slot] / work.step[slot])
    return length


@kernel
def minimise(
    work: Scratch, hessian: np.ndarray, size: int, target: float, known: int, epsilon: float
) -> int:
    """Move `work.beta` until the model's violation is within `target`.

    `known` rows of the factor are of this Hessian. Returns their number afterwards.
    """
    before = math.inf
    for turn in range(_MOST_TURNS):
        violation = _sweep(work, hessian, size)
        if not violation > target:
            break
        affordable = 1 if known else size // _SLOTS_PER_SWEEP + 1
        slow = violation * (violation / before) ** affordable > target
        before = violation
        if slow and (turn or known):
            for _ in range(size):
                known = _factorise(work, hessian, size, known, epsilon)
                _newton_step(work, size, known)
                # Stopping at the first zero always descends. The whole step often does better.
                if _try_step(work, hessian, size, 1.0):
                    break
                if not _try_step(work, hessian, size, _first_zero(work, size)):
                    break
    return known
