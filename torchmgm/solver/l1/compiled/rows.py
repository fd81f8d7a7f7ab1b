"""The loss of one problem and its gradient on the working set, in one pass over the rows.

Columns are centred as they are built, which uncouples them from the intercept.
"""

import numpy as np

from ...compiled import row_losses
from ...compiled.lanes import add_totals, fill, kernel, load, store, total, width
from ...compiled.layout import STRETCH
from .arrays import Data, Scratch


@kernel
def column_mean(data: Data, column: int) -> float:
    left, right = data.factors[data.pairs[0, column]], data.factors[data.pairs[1, column]]
    mean = 0.0
    for first in range(0, len(data.weights), STRETCH):
        sums = fill(left, 0)
        for row in range(first, min(first + STRETCH, len(data.weights)), width(left)):
            sums += load(data.weights, row) * load(left, row) * load(right, row)
        mean += total(sums)
    return mean


@kernel
def group_slots(work: Scratch, size: int) -> None:
    """Sort the slots by output, and let those of one column share it."""
    outputs, starts, placed = len(work.predictor), work.output_starts, 0
    for output in range(outputs):
        starts[output] = placed
        for slot in range(size):
            if work.output[slot] == output:
                work.by_output[placed] = slot
                placed += 1
    starts[outputs] = size
    distinct = 0
    for slot in range(size):
        work.built_at[slot] = slot
        for earlier in work.used[: distinct if outputs > 1 else 0]:
            if work.column[earlier] == work.column[slot]:
                work.built_at[slot] = earlier
        work.used[distinct] = slot
        distinct += work.built_at[slot] == slot


@kernel
def build_columns(data: Data, work: Scratch, size: int, first: int, rows: int) -> None:
    """The working set's columns, on the stretch from row `first`."""
    factors, columns = data.factors, work.columns
    for slot in range(size):
        if work.built_at[slot] != slot:
            continue
        left, right = data.pairs[0, work.column[slot]], data.pairs[1, work.column[slot]]
        mean = fill(factors, work.mean[slot])
        for row in range(0, rows, width(factors)):
            product = load(factors, (left, first + row)) * load(factors, (right, first + row))
            store(columns, (slot, row), product - mean)


@kernel
def _predict(work: Scratch, rows: int) -> None:
    """Output by output, with its sums in registers, four vectors of rows at a time."""
    predictor, columns, lanes = work.predictor, work.columns, width(work.columns)
    for output in range(len(predictor)):
        used, count = work.used, 0
        # The first slot of each output is its intercept.
        for slot in work.by_output[work.output_starts[output] + 1 : work.output_starts[output + 1]]:
            used[count] = slot
            count += work.beta[slot] != 0
        for row in range(0, rows, 4 * lanes):
            a = b = c = d = fill(columns, work.beta[output])
            for slot in used[:count]:
                beta = fill(columns, work.beta[np.uint64(slot)])
                own = work.built_at[np.uint64(slot)]
                a += beta * load(columns, (own, row))
                b += beta * load(columns, (own, row + lanes))
                c += beta * load(columns, (own, row + 2 * lanes))
                d += beta * load(columns, (own, row + 3 * lanes))
            for place, sums in enumerate((a, b, c, d)):
                store(predictor, (output, row + place * lanes), sums)


@kernel
def _add_gradient(work: Scratch, size: int, first: int, rows: int, residual: np.ndarray) -> None:
    """Four slots at a time. Past `size` they hold leftovers, whose sums are never read."""
    columns, at, output = work.columns, work.built_at, work.output
    for slot in range(0, size, 4):
        a = b = c = d = fill(columns, 0)
        at_a, at_b, at_c, at_d = at[slot], at[slot + 1], at[slot + 2], at[slot + 3]
        of_a, of_b, of_c, of_d = output[slot], output[slot + 1], output[slot + 2], output[slot + 3]
        for row in range(0, rows, width(columns)):
            a += load(columns, (at_a, row)) * load(residual, (of_a, first + row))
            b += load(columns, (at_b, row)) * load(residual, (of_b, first + row))
            c += load(columns, (at_c, row)) * load(residual, (of_c, first + row))
            d += load(columns, (at_d, row)) * load(residual, (of_d, first + row))
        add_totals(work.gradient, slot, (a, b, c, d))


@kernel
def evaluate(
    data: Data,
    work: Scratch,
    problem: int,
    size: int,
    residual: np.ndarray,
    chances: np.ndarray,
    keep: bool,
) -> float:
    """The loss at `work.beta`. Sets `work.gradient`, `residual`, and `chances` if told to `keep`.

    A table of one stretch must have its columns built already.
    """
    loss = 0.0
    length = len(data.weights)
    predictor = work.predictor
    for slot in range(size):
        work.sums[slot] = 0
    for first in range(0, length, STRETCH):
        rows = min(STRETCH, length - first)
        if length > STRETCH:
            build_columns(data, work, size, first, rows)
        _predict(work, rows)
        loss += row_losses.on_stretch(data, work, problem, first, rows, residual)
        for output in range(len(predictor) if keep else 0):
            for row in range(0, rows, width(chances)):
                store(chances, (output, first + row), load(predictor, (output, row)))
        for slot in range(0, size, width(predictor)):
            store(work.gradient, slot, 0)
        _add_gradient(work, size, first, rows, residual)
        for slot in range(size if length > STRETCH else 0):
            work.sums[slot] += work.gradient[slot]
            work.gradient[slot] = work.sums[slot]
    return loss


@kernel
def evaluate_gram(
    data: Data, work: Scratch, problem: int, size: int, gradient: np.ndarray
) -> float:
    """`evaluate` from a Gram matrix. It also gives the full `gradient`, of uncentred columns."""
    intercept, lanes = float(work.beta[0]), width(gradient)
    columns = data.gram.shape[1]  # with their padding
    for slot in range(1, size):
        intercept -= work.beta[slot] * work.mean[slot]
    for column in range(0, columns, lanes):
        store(gradient, column, load(data.slopes, (problem, column)))
    for slot in range(size):
        if work.beta[slot] != 0 or slot == 0:
            value = fill(gradient, work.beta[slot] if slot else intercept)
            own = work.column[slot]
            for column in range(0, columns, lanes):
                store(
                    gradient,
                    column,
                    load(gradient, column) + value * load(data.gram, (own, column)),
                )
    loss = float(data.constants[problem])
    for slot in range(size):
        column = work.column[slot]
        work.gradient[slot] = gradient[column] - work.mean[slot] * gradient[0]
        # The trapezoid rule from zero, which is exact for a quadratic.
        loss += (
            (work.beta[slot] if slot else intercept)
            * (data.slopes[problem, column] + gradient[column])
            / 2
        )
    return max(loss, 0.0)
