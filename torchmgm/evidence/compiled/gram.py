"""The weighted inner products of each sample's factors, of which only half are computed."""

from functools import partial

import numpy as np

from ...solver.compiled import dense
from ...solver.compiled.compiling import compiled
from ...solver.compiled.lanes import load, store, width
from ...solver.compiled.layout import PADDING, STRETCH, aligned, with_padding
from ...solver.threads import cores, run_all


def gram_matrices(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(samples, factors, factors) and some padding, for `values` (samples, factors, rows)."""
    values, weights = with_padding(values), with_padding(weights)
    samples, count = values.shape[:2]
    grams = aligned((samples, count + 3, count + PADDING), values.dtype)

    def add_share(share: int) -> None:
        scaled = aligned((4, STRETCH + PADDING), values.dtype)
        arguments = values, weights, grams, scaled, share, shares
        compiled(_add_rows, values.dtype, *arguments)(*arguments)

    shares = cores()
    run_all([partial(add_share, share) for share in range(shares)])
    return grams


def _add_rows(
    values: np.ndarray,
    weights: np.ndarray,
    grams: np.ndarray,
    scaled: np.ndarray,
    share: int,
    shares: int,
) -> None:
    """One of `shares` of the rows of the lower triangles, in fours, and their mirror images."""
    count, length = values.shape[1:]
    for sample in range(len(values)):
        own, gram, last = values[sample], grams[sample], count - 1
        for first in range(0, length, STRETCH):
            rows = min(STRETCH, length - first)
            for i in range(4 * share, count, 4 * shares):
                for place in range(4):
                    factor = min(i + place, last)
                    for row in range(0, rows, width(own)):
                        weight = load(weights, (sample, first + row))
                        store(scaled, (place, row), weight * load(own, (factor, first + row)))
                for j in range(0, i + 4, 4):
                    chosen = (j, min(j + 1, last), min(j + 2, last), min(j + 3, last))
                    dense.add_products(gram, i, j, scaled, 0, own, chosen, first, rows)
        for i in range(4 * share, count, 4 * shares):
            for row in range(i, min(i + 4, count)):
                for column in range(row):
                    gram[column, row] = gram[row, column]
