"""Read the solver's answers for one family: as coefficients, or as intercepts."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ...solver import Solutions
from ...solver.threads import run_all
from ..coefficients import Coefficients
from .families import Family

_BLOCK = 1 << 15  # coefficients at a time, whose temporaries stay in the cache
_WORTH_THREADS = 1 << 19  # coefficients, which take about 20 ms to name


def intercepts_of(found: Solutions, family: Family) -> np.ndarray:
    """(rhos, samples, targets, outputs)"""
    output, column = np.divmod(found.index.numpy(), family.predictors.pairs.shape[1])
    intercepts = np.zeros((found.loss.numel(), family.responses.shape[1]))
    own = column == 0
    intercepts[found.slot.numpy()[own], output[own]] = found.value.numpy()[own]
    return intercepts.reshape(*found.loss.shape, -1)


def coefficients_of(answers: Sequence[tuple[Solutions, Family, int]]) -> Coefficients:
    """Name each family's coefficients, with so many copies for κ if they were solved once."""
    parts: list[tuple[Any, ...]] = []
    for found, family, copies in answers:
        entries = found.slot.numpy(), found.index.numpy(), found.value.numpy()
        if not family.responses.all():  # some outputs only pad their node
            slot, index, value = entries
            node, output = slot % len(family.nodes), index // family.predictors.pairs.shape[1]
            real = family.responses[node, output] > 0
            entries = slot[real], index[real], value[real]
        for copy, first in product(range(copies), range(0, len(entries[0]), _BLOCK)):
            parts.append((family, copies, copy, *(x[first : first + _BLOCK] for x in entries)))
    ends = np.cumsum([0, *(len(part[-1]) for part in parts)])
    named = Coefficients._make([*np.empty((4, ends[-1]), np.int64), np.empty(ends[-1])])
    tasks = [
        partial(_name, Coefficients(*(field[start:end] for field in named)), *part)
        for start, end, part in zip(ends, ends[1:], parts, strict=False)
    ]
    if ends[-1] >= _WORTH_THREADS:
        run_all(tasks)
    else:
        for task in tasks:
            task()
    return named


def _name(
    out: Coefficients,
    family: Family,
    copies: int,
    copy: int,
    slot: np.ndarray,
    column: np.ndarray,
    value: np.ndarray,
) -> None:
    fit = slot // len(family.nodes)
    output = slot - fit * len(family.nodes)  # among those of all nodes
    outputs, columns = family.responses.shape[1], family.predictors.pairs.shape[1]
    if outputs > 1:
        output = output * outputs + column // columns
        column = column % columns
    out.fit[:], out.value[:] = fit * copies + copy, value
    out.response[:] = family.responses.take(output)
    out.left[:], out.right[:] = (side.take(column) for side in family.predictors.pairs)
