"""Which other columns could take the place of a node's neighbour, and how likely each is.

Given the node's other neighbours, the candidates are weighed by their likelihoods, as in the
credible sets of SuSiE (Wang, Sarkar, Carbonetto and Stephens, 2020).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from ..common.keys import contains, distinct, pair_keys, turns
from .constants import TUNED
from .fitter import Fitter
from .held import Held
from .node_tests import square_of
from .search import chance_level
from .tensor_fits import TensorFits
from .wald_tests import pulls, wald_statistics

Result = TypeVar("Result")

_USUAL_NEIGHBOURS = 4  # each has figures for every other node, which sizes a block
_MOST_LISTED = 20  # stand-ins at one end of an edge, the best first
_PER_DEGREE = 2  # about what each degree of freedom adds to the upper quantiles of a χ²


class _Swaps(NamedTuple):
    """χ² statistics of some held lines, with a row for each."""

    places: np.ndarray  # (3, lines), as in `Held`
    own: np.ndarray  # (lines, 1)
    left_over: np.ndarray  # (lines, nodes): its own, given each other node too
    # (lines, nodes): each other node's in its place, or 0 if that is not allowed
    instead: np.ndarray


def _swap_each(
    fitter: Fitter, held: Held, lines: np.ndarray, read: Callable[[_Swaps], Result]
) -> list[Result]:
    """What `read` makes of blocks of the held `lines` (3, any). Imputations are averaged."""
    samples, factors, nodes = fitter.samples, held.terms.factors, np.arange(held.terms.nodes)
    each, copies = held.for_each_imputation(samples), len(samples) // samples.tables
    count = len(each.entries.keys) // copies  # every imputation has the same entries
    entry = each.entries.keys.searchsorted(held.key(lines[0], lines[1], lines[2]))
    wanted = np.zeros((held.samples, len(nodes)), bool)
    wanted[lines[0], lines[1]] = True

    def swap(block: np.ndarray) -> Result:
        chosen = np.flatnonzero(contains(block, lines[1]))
        row_of = np.full(count, -1)
        row_of[entry[chosen]] = np.arange(len(chosen))

        def measure(fits: TensorFits) -> tuple[np.ndarray, torch.Tensor]:
            entries = fits.bucket.layout.entry
            problem, slot = np.nonzero((entries >= 0) & (row_of[entries % count] >= 0))
            return row_of[entries[problem, slot] % count], _with_and_without(fits, problem, slot)

        figures = np.zeros((len(chosen), 1 + 2 * len(nodes)), np.float32)
        vectors = None if samples.compiled else 0
        for _, (rows, own) in fitter.fit(
            each,
            wanted,
            measure,
            vectors,
            TUNED.events_to_search,
            nodes=block,
            outside=len(factors),
        ):
            if len(distinct(rows)) == len(rows):
                figures[rows] += own
            else:
                np.add.at(figures, rows, own)
        own, left_over, instead = np.split(
            figures / copies if copies > 1 else figures, [1, 1 + len(nodes)], axis=1
        )
        table, node, _ = places = lines[:, chosen]
        outside = held.outside(block, nodes)[table, block.searchsorted(node)]
        return read(_Swaps(places, own, left_over, instead * outside))

    return fitter.in_blocks(wanted, _USUAL_NEIGHBOURS * len(nodes), swap)


def chances_among_rivals(
    fitter: Fitter, held: Held, lines: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each held line's chance of being the right one, and its odds against its best rival."""
    widths = held.terms.factors.widths

    def weigh(swaps: _Swaps) -> np.ndarray:
        _, node, other = swaps.places
        further_degrees = widths[node, None] * (widths - widths[other, None])
        odds = np.exp(
            ((swaps.instead - swaps.own - _PER_DEGREE * further_degrees) / 2).clip(-50, 50)
        )
        return np.stack([1 / (1 + odds.sum(1)), 1 / odds.max(1)])

    order, found = np.argsort(lines[1], kind="stable"), np.zeros((2, lines.shape[1]))
    found[:, order] = np.hstack([found[:, :0], *_swap_each(fitter, held, lines[:, order], weigh)])
    return found[0], found[1]


def stand_ins(fitter: Fitter, held: Held) -> np.ndarray:
    """(3, stand-ins): a node, its neighbour in `held`, and a node that could replace that.

    The other must clearly matter without the neighbour, and leave it little to add.
    """
    factors, (_, node, other) = held.terms.factors, held.neighbours
    # A line is not all of an edge that curves or is moderated, and a known edge is not in doubt.
    curved = pair_keys(held.curves[1], held.curves[2], factors.node_count)
    fixed = distinct(curved, held.moderations.edges(factors).ravel(), factors.known_keys)
    swappable = ~contains(fixed, pair_keys(node, other, factors.node_count))
    critical = float(square_of(chance_level(2 * factors.pair_count)))

    def critical_at(node: np.ndarray, other: np.ndarray) -> np.ndarray:
        return critical + _PER_DEGREE * (factors.widths[node] * factors.widths[other] - 1)

    def search(swaps: _Swaps) -> np.ndarray:
        _, node, neighbour = swaps.places
        row, other = np.nonzero(swaps.instead >= critical)
        left_over, instead = swaps.left_over[row, other], swaps.instead[row, other]
        replaces = (
            left_over
            <= np.maximum(critical_at(node, neighbour), TUNED.negligible_loss * swaps.own[:, 0])[
                row
            ]
        )
        replaces &= instead >= np.maximum(critical_at(node[row], other), left_over)
        order = np.lexsort((left_over, row))
        order = order[replaces[order]]
        order = order[turns(row[order]) < _MOST_LISTED]
        return np.stack([node[row], neighbour[row], other])[:, order]

    return np.hstack(
        [np.zeros((3, 0), int), *_swap_each(fitter, held, held.neighbours[:, swappable], search)]
    )


def _with_and_without(fits: TensorFits, problems: np.ndarray, slots: np.ndarray) -> torch.Tensor:
    """A row of χ² statistics for each of some held terms, from the quadratic model.

    First is the term's own. Then come its statistics given each node, and each node's in its place.
    """
    pull = pulls(fits)
    problem, slot = fits.samples.upload(problems), fits.samples.upload(slots)
    explained, moved, added_variance = fits.swaps(pull)
    own = wald_statistics(fits, pull)[problem, slot, None]
    left = (own - moved[problem, slot]).square_() / (own + added_variance[problem, slot]).clamp_(
        min=1e-12
    )
    figures = torch.cat([own, left, explained[problem, 0].add_(own).sub_(left)], 1)
    return figures.div_(fits.dispersion[problem])
