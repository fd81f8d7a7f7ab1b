"""Read the solver's answers for one family: as coefficients, as intercepts, or only as edges."""

import numpy as np

from ...solver import Solutions
from ..coefficients import Coefficients
from ..factors import Factors
from .families import Family


def intercepts_of(found: Solutions, family: Family) -> np.ndarray:
    """(rhos, samples, targets, outputs)"""
    output, column = np.divmod(found.index.numpy(), family.predictors.pairs.shape[1])
    intercepts = np.zeros((found.loss.numel(), family.responses.shape[1]))
    own = column == 0
    intercepts[found.slot.numpy()[own], output[own]] = found.value.numpy()[own]
    return intercepts.reshape(*found.loss.shape, -1)


def coefficients_of(found: Solutions, family: Family, copies: int) -> list[Coefficients]:
    """Name the solver's coefficients, repeating them for each κ if they were solved once."""
    slot, column = found.slot.numpy(), found.index.numpy()
    fit = slot // len(family.nodes)
    output = slot - fit * len(family.nodes)  # among those of all nodes
    outputs, columns = family.responses.shape[1], family.predictors.pairs.shape[1]
    if outputs > 1:
        output = output * outputs + column // columns
        column = column % columns
    response = family.responses.ravel().take(output)
    left, right = (side.take(column) for side in family.predictors.pairs)
    terms = Coefficients(fit, response, left, right, found.value.numpy().astype(float))
    if not family.responses.all():
        terms = terms.select(response > 0)
    if copies == 1:
        return [terms]
    return [terms._replace(fit=terms.fit * copies + copy) for copy in range(copies)]


def mark_edges(linked: np.ndarray, found: Solutions, family: Family, factors: Factors) -> None:
    """Mark, in one direction, each edge of which the family has a non-zero coefficient.

    `linked` is (fits as solved, copies for κ, nodes + 1, nodes + 1), whose last row and column take
    the factors of no node. This is a third of the work of naming the coefficients first.
    """
    slot = found.slot.numpy()
    index = found.index.numpy()
    size = linked.shape[-1]
    by_index = np.tile(family.predictors.pairs, family.responses.shape[1])
    left, right = factors.node[by_index] % size
    neighbours = np.zeros((found.loss.numel(), size), bool)
    neighbours.ravel()[slot * size + right.take(index)] = True
    products = np.flatnonzero((by_index[0] > 0).take(index))
    slot, index = slot[products], index[products]
    neighbours[slot, left[index]] = True
    linked[:, :, family.nodes] |= neighbours.reshape(len(linked), 1, -1, size)
    linked[slot // len(family.nodes), :, left[index], right[index]] = True
