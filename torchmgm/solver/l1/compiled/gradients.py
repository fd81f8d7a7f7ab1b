"""The full gradients of a block's active problems, without building a column.

A column is the product of two factors. Each residual is scaled by one of them, and then meets all
of that factor's partners in a matrix product.
"""

import numpy as np

from ...compiled.lanes import add_totals, kernel, load, products, store, width
from ...compiled.layout import STRETCH
from .arrays import Data, Journey, Scratch

# Sums over this many stretches are added up apart, which keeps float32 sums short.
_STRETCHES_APART = 16


@kernel
def _add_stretch(
    data: Data, work: Scratch, residuals: np.ndarray, vector: int, first: int, rows: int
) -> None:
    """Add to `work.partial` for the four residuals from `vector`."""
    factors, scaled, partners, partial = data.factors, work.residuals, data.partners, work.partial
    for lead in range(len(data.leaders)):
        leader, start, end = data.leaders[lead, 0], data.leaders[lead, 1], data.leaders[lead, 2]
        for row in range(0, rows, width(factors)):
            scale = load(factors, (leader, first + row))
            for place in range(4):
                store(scaled, (place, row), scale * load(residuals, (vector + place, first + row)))
        for j in range(start, end, 4):
            chosen = (partners[j], partners[j + 1], partners[j + 2], partners[j + 3])
            add_totals(partial, 4 * j, products(scaled, 0, factors, chosen, first, rows))


@kernel
def compute(data: Data, journey: Journey, work: Scratch, vectors: int) -> None:
    """Fill the first `vectors` of `journey.gradients`: one for each active problem's outputs."""
    length = len(data.weights)
    partial = work.partial
    gradients = journey.gradients
    for vector in range(0, vectors, 4):
        for begin in range(0, length, _STRETCHES_APART * STRETCH):
            if journey.stop[0]:
                return
            for entry in range(0, len(partial), width(partial)):
                store(partial, entry, 0)
            for first in range(begin, min(begin + _STRETCHES_APART * STRETCH, length), STRETCH):
                _add_stretch(
                    data, work, journey.residuals, vector, first, min(STRETCH, length - first)
                )
            for place in range(min(4, vectors - vector)):
                # Unsigned indices spare each element a check for counting from the end.
                own = gradients[(vector + place) * len(data.means) :]
                tiles = partial[4 * place :]
                for column in range(len(data.means)):
                    found = tiles[np.uint32(data.entries[column])]
                    own[column] = own[column] + found if begin else found
