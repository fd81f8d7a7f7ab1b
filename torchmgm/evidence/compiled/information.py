"""The scores and the information of candidate columns C, given a regression's columns X."""

import numpy as np

from ...solver.compiled import dense
from ...solver.compiled.lanes import fill, kernel, load, store, total, width
from ...solver.compiled.layout import STRETCH
from ...solver.compiled.refit import Newton
from .arrays import (
    Candidates,
    Fitted,
    Projections,
    Regressions,
)


@kernel
def _shares_bands(of: Regressions) -> bool:
    return of.linear and not len(of.complete) and not of.picking


@kernel
def _needs_bands(of: Regressions, problem: int, space: Projections) -> bool:
    return not (of.by_gram or _shares_bands(of)) or space.shared_by[0] != of.sample[problem]


@kernel
def cross_from_gram(
    of: Regressions, problem: int, terms: Candidates, work: Newton, space: Projections
) -> None:
    """Set `space.crossed`, and `space.shared_bands`."""
    count, gram, crossed = of.columns[problem], of.gram[of.sample[problem]], space.crossed
    for column in range(count + 1):
        factor = of.right[problem, column] if column < count else of.factor[problem]
        for place in range(0, terms.length, width(crossed)):
            store(crossed, (column, place), load(gram, (factor, terms.begin + place)))
    for column in range(count):
        dense.add_multiple(crossed[count], -work.value[column], crossed[column], 0, terms.length)
    for term in range(len(terms.first) if _needs_bands(of, problem, space) else 0):
        end = terms.first[term] + terms.width[term]
        for one in range(terms.first[term], end):
            for other in range(one, end):
                space.shared_bands[other - one, one] = gram[terms.begin + one, terms.begin + other]


@kernel
def _add_own_information(
    space: Projections, columns: np.ndarray, one: int, others: int, first: int, rows: int
) -> None:
    """Add one stretch to the band of column `one`, with itself and the next `others`."""
    curvature = space.weighted  # its first row, which is that of the constant
    for distance in range(others + 1):
        even = odd = fill(columns, 0)
        lanes, other = width(columns), one + distance
        for place in range(0, rows, lanes):
            row = first + place
            product = load(columns, (one, row)) * load(columns, (other, row))
            even, odd = odd + product * load(curvature, (0, place)), even  # two chains of sums
        space.shared_bands[distance, one] += total(even + odd)


@kernel
def cross_from_rows(
    of: Regressions,
    problem: int,
    columns: np.ndarray,
    rows: int,
    terms: Candidates,
    work: Newton,
    space: Projections,
) -> None:
    """`cross_from_gram` for the tested terms, from the candidates' `columns` (span, rows)."""
    weighted, crossed, last = space.weighted, space.crossed, terms.length - 1
    count, tested = of.columns[problem], terms.tested[problem]
    needs_bands = _needs_bands(of, problem, space)
    for column in range(count + 4):
        dense.clear(crossed[column], terms.length + 3)
    for distance in range(len(space.bands) if needs_bands else 0):
        dense.clear(space.shared_bands[distance], terms.length)
    for first in range(0, rows, STRETCH):
        length = min(STRETCH, rows - first)
        for place in range(0, length, width(weighted)):
            row = first + place
            curvature = load(work.weight, row) * load(work.variance, row)
            for column in range(count):
                store(weighted, (column, place), curvature * load(work.columns, (column, row)))
            store(weighted, (count, place), load(work.weight, row) * load(work.residual, row))
        done = 0  # columns go in fours, which may reach into the next terms
        for term in range(len(terms.first)):
            if not (tested[term] or (needs_bands and _shares_bands(of))):
                continue
            end = terms.first[term] + terms.width[term]
            done = max(done, terms.first[term])
            while done < end:
                chosen = (done, min(done + 1, last), min(done + 2, last), min(done + 3, last))
                for i in range(0, count + 1, 4):
                    dense.add_products(
                        crossed, i, done, weighted, i, columns, chosen, first, length
                    )
                done += 4
            for one in range(terms.first[term], end if needs_bands else 0):
                # The indicators of one variable never overlap.
                others = 0 if terms.straight[term] else end - one - 1
                _add_own_information(space, columns, one, others, first, length)


@kernel
def project(fitted: Fitted, problem: int, count: int, length: int, space: Projections) -> None:
    """Set `space.on_held`, and `space.bands` to what the held columns leave of CᵀWC."""
    crossed, on_held, bands = space.crossed, space.on_held, space.bands
    for place in range(length):
        space.diagonal[place] = space.shared_bands[0, place]
    for column in range(0, count, 4):
        dense.combine(
            on_held[column:], fitted.covariance[problem, column:], crossed, 0, count, 0, length
        )
    for distance in range(len(bands)):
        for place in range(0, length, width(bands)):
            sums = fill(bands, 0)
            for column in range(count):
                sums += load(on_held, (column, place)) * load(crossed, (column, place + distance))
            store(bands, (distance, place), load(space.shared_bands, (distance, place)) - sums)
