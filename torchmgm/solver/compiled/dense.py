"""Small dense matrices, and their products with columns. Rows come in whole vectors."""

import math

import numpy as np

from .lanes import add_totals, fill, kernel, load, products, store, total, width


@kernel
def add_products(
    out: np.ndarray,
    row: int,
    column: int,
    left: np.ndarray,
    first: int,
    right: np.ndarray,
    chosen: tuple[int, int, int, int],
    begin: int,
    rows: int,
) -> None:
    """Add the 4 × 4 inner products that `products` describes to `out`, from (`row`, `column`)."""
    sums = products(left, first, right, chosen, begin, rows)
    add_totals(out, (row, column), sums[0:4])
    add_totals(out, (row + 1, column), sums[4:8])
    add_totals(out, (row + 2, column), sums[8:12])
    add_totals(out, (row + 3, column), sums[12:16])


@kernel
def combine(
    out: np.ndarray,
    slopes: np.ndarray,
    columns: np.ndarray,
    first: int,
    end: int,
    begin: int,
    rows: int,
) -> None:
    """`out[:4, :rows]` = `slopes[:4, first:end]` times those `columns`, from their row `begin`.

    It works on two vectors at once, so `out` and `columns` need one vector to spare.
    """
    lanes = width(out)
    for row in range(0, rows, 2 * lanes):
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = fill(out, 0)
        for column in range(first, end):
            x0 = load(columns, (column, begin + row))
            x1 = load(columns, (column, begin + row + lanes))
            own = np.uint64(column)  # unsigned, it needs no check for counting from the end
            a, b, c, d = slopes[0, own], slopes[1, own], slopes[2, own], slopes[3, own]
            a0, a1, b0, b1 = a0 + a * x0, a1 + a * x1, b0 + b * x0, b1 + b * x1
            c0, c1, d0, d1 = c0 + c * x0, c1 + c * x1, d0 + d * x0, d1 + d * x1
        store(out, (0, row), a0)
        store(out, (1, row), b0)
        store(out, (2, row), c0)
        store(out, (3, row), d0)
        store(out, (0, row + lanes), a1)
        store(out, (1, row + lanes), b1)
        store(out, (2, row + lanes), c1)
        store(out, (3, row + lanes), d1)


@kernel
def clear(vector: np.ndarray, size: int) -> None:
    for place in range(0, size, width(vector)):
        store(vector, place, 0)


@kernel
def add_multiple(
    vector: np.ndarray, times: float, other: np.ndarray, first: int, size: int
) -> None:
    """Add a multiple of `other`, from the vector that holds place `first` up to `size`."""
    multiple, lanes = fill(vector, times), width(vector)
    for place in range(first - first % lanes, size, lanes):
        store(vector, place, load(vector, place) + multiple * load(other, place))


@kernel
def dot(one: np.ndarray, other: np.ndarray, size: int) -> float:
    sums = fill(one, 0)
    for place in range(0, size, width(one)):
        sums += load(one, place) * load(other, place)
    return total(sums)


@kernel
def factorise(matrix: np.ndarray, size: int, least: float) -> None:
    """Replace the upper triangle by U, with UᵀU = `matrix`. Its padding must be zeros.

    Where rounding leaves a pivot under the share `least` of its diagonal entry, that stands in.
    """
    lanes = width(matrix)
    for row in range(size):
        floor = least * matrix[row, row]
        for first in range(row - row % lanes, size, lanes):
            # Two sums, so that one need not wait for the last product.
            even, odd = load(matrix, (row, first)), fill(matrix, 0)
            for above in range(0, row - 1, 2):
                even -= matrix[above, row] * load(matrix, (above, first))
                odd -= matrix[above + 1, row] * load(matrix, (above + 1, first))
            if row % 2:
                even -= matrix[row - 1, row] * load(matrix, (row - 1, first))
            store(matrix, (row, first), even + odd)
        pivot = math.sqrt(max(matrix[row, row], floor))
        for first in range(row - row % lanes, size, lanes):
            store(matrix, (row, first), load(matrix, (row, first)) * (1 / pivot))
        for before in range(row - row % lanes, row):
            matrix[row, before] = 0
        matrix[row, row] = pivot


@kernel
def solve(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Replace `vector` by its solution, given the `factor` from `factorise`."""
    for row in range(size):
        half = vector[row] / factor[row, row]
        add_multiple(vector, -half, factor[row], row, size)
        vector[row] = half
    for row in range(size - 1, -1, -1):
        half, vector[row], first = vector[row], 0, row - row % width(factor)
        later = dot(factor[row, first:], vector[first:], size - first)  # both have zeros around
        vector[row] = (half - later) / factor[row, row]


@kernel
def _invert_four(matrix: np.ndarray) -> bool:
    """By blocks of two, in registers.

    False, with nothing changed, unless it is positive definite.
    """
    m = matrix
    first = m[0, 0] * m[1, 1] - m[1, 0] * m[1, 0]
    a00, a10, a11 = m[1, 1] / first, -m[1, 0] / first, m[0, 0] / first
    # The last two columns' slopes on the first two, and what those leave of them.
    s20, s21 = m[2, 0] * a00 + m[2, 1] * a10, m[2, 0] * a10 + m[2, 1] * a11
    s30, s31 = m[3, 0] * a00 + m[3, 1] * a10, m[3, 0] * a10 + m[3, 1] * a11
    left22 = m[2, 2] - s20 * m[2, 0] - s21 * m[2, 1]
    left32 = m[3, 2] - s30 * m[2, 0] - s31 * m[2, 1]
    left33 = m[3, 3] - s30 * m[3, 0] - s31 * m[3, 1]
    second = left22 * left33 - left32 * left32
    if not min(m[0, 0], first, left22, second) > 0:
        return False
    b22, b32, b33 = left33 / second, -left32 / second, left22 / second
    b20, b21 = -b22 * s20 - b32 * s30, -b22 * s21 - b32 * s31
    b30, b31 = -b32 * s20 - b33 * s30, -b32 * s21 - b33 * s31
    m[0, 0], m[1, 1] = a00 - s20 * b20 - s30 * b30, a11 - s21 * b21 - s31 * b31
    m[1, 0] = m[0, 1] = a10 - s21 * b20 - s31 * b30
    m[2, 0] = m[0, 2] = b20
    m[2, 1] = m[1, 2] = b21
    m[3, 0] = m[0, 3] = b30
    m[3, 1] = m[1, 3] = b31
    m[3, 2] = m[2, 3] = b32
    m[2, 2], m[3, 3] = b22, b33
    return True


@kernel
def invert(matrix: np.ndarray, size: int) -> bool:
    """Invert in place, by Gauss and Jordan. If `matrix` is not positive definite, leave zeros."""
    # A line has one column, and the search tests four of a curve's. Vectors are slow for so few.
    if size == 1 and matrix[0, 0] > 0:
        matrix[0, 0] = 1 / matrix[0, 0]
        return True
    if size == 4 and _invert_four(matrix):
        return True
    lanes = width(matrix)
    for pivot in range(size):
        if not matrix[pivot, pivot] > 0:
            for row in range(size):
                clear(matrix[row], size)
            return False
        reciprocal, matrix[pivot, pivot] = 1 / matrix[pivot, pivot], 1
        for first in range(0, size, lanes):
            store(matrix, (pivot, first), load(matrix, (pivot, first)) * reciprocal)
        # With 1 more in the pivot's place, one subtraction also replaces its whole column.
        matrix[pivot, pivot] += 1
        for row in range(size):
            if row != pivot:
                times = fill(matrix, matrix[row, pivot])
                for first in range(0, size, lanes):
                    reduced = load(matrix, (row, first)) - times * load(matrix, (pivot, first))
                    store(matrix, (row, first), reduced)
        matrix[pivot, pivot] = reciprocal
    return True


@kernel
def combine_one(
    out: np.ndarray,
    slopes: np.ndarray,
    columns: np.ndarray,
    first: int,
    end: int,
    begin: int,
    rows: int,
) -> None:
    """`combine` for the first row of `out` and of `slopes` alone."""
    lanes = width(out)
    for row in range(0, rows, 2 * lanes):
        even0 = even1 = odd0 = odd1 = fill(out, 0)  # one sum need not wait for the last product
        for column in range(first, end):
            slope = slopes[0, np.uint64(column)]
            even0, odd0 = odd0 + slope * load(columns, (column, begin + row)), even0
            even1, odd1 = odd1 + slope * load(columns, (column, begin + row + lanes)), even1
        store(out, (0, row), even0 + odd0)
        store(out, (0, row + lanes), even1 + odd1)
