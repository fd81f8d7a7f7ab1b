"""Which of a node's neighbours could be swapped for another column that says the same."""

import numpy as np
import torch

from ..common.keys import contains, distinct, pair_keys
from .constants import TUNED
from .fitter import Fitter
from .held import Held
from .node_tests import square_of
from .search import chance_level
from .tensor_fits import TensorFits
from .wald_tests import pulls, wald_statistics

_USUAL_NEIGHBOURS = 4  # each has a figure for every other node, which sizes a block


def stand_ins(fitter: Fitter, held: Held) -> np.ndarray:
    """(3, stand-ins): a node, its neighbour in `held`, and another node that could replace that.

    The other must clearly matter without the neighbour, and leave it little to add. `held` is of
    one table, and the figures of imputations are averaged.
    """
    samples, factors, lines = fitter.samples, held.terms.factors, np.arange(held.terms.nodes)
    each = held.for_each_imputation(samples)
    entries = each.entries
    count = len(entries.keys) // len(samples)  # every imputation has the same entries
    node, term = entries.node[:count], entries.term[:count]

    # A line is not all of an edge that curves or is moderated, and a known edge is not in doubt.
    shaped = pair_keys(held.curves[1], held.curves[2], len(lines))
    fixed = distinct(shaped, held.moderations.edges(factors).ravel(), factors.known_keys)
    swappable = (term < len(lines)) & ~contains(fixed, pair_keys(node, term, len(lines)))
    wanted = np.bincount(node[swappable], minlength=len(lines)) > 0
    # Each degree of freedom past the first adds about two units to a χ²'s upper quantile.
    critical = float(square_of(chance_level(2 * factors.pair_count))) - 2

    def search(nodes: np.ndarray) -> np.ndarray:
        block = np.flatnonzero(contains(nodes, node))
        figures = np.zeros((len(block), 1 + 2 * len(lines)), np.float32)
        vectors = None if samples.compiled else 0
        for bucket, (own,) in fitter.fit(
            each,
            True,
            _with_and_without,
            vectors,
            TUNED.events_to_search,
            nodes=nodes,
            outside=len(factors),
        ):
            rows = block.searchsorted(bucket.layout.entry[bucket.layout.entry >= 0] % count)
            if len(distinct(rows)) == len(rows):
                figures[rows] += own
            else:
                np.add.at(figures, rows, own)
        figures /= len(samples)
        wald, left_over, by_other = np.split(figures, [1, 1 + len(lines)], axis=1)
        steps = factors.widths[node[block], None]
        little = np.maximum(
            critical + 2 * steps * entries.terms.width[term[block], None],
            TUNED.negligible_loss * wald,
        )
        row, other = np.nonzero(
            (by_other >= critical + 2) & (left_over <= little) & swappable[block, None]
        )
        entry = block[row]
        matters = by_other[row, other] >= np.maximum(
            critical + 2 * steps[row, 0] * factors.widths[other], left_over[row, other]
        )
        matters &= ~held.holds(0 * entry, node[entry], other) & factors.rules.may_predict(
            node[entry], other
        )
        best_first = np.lexsort((left_over[row, other], entry))
        return np.stack([node[entry], term[entry], other])[:, best_first[matters[best_first]]]

    return np.hstack(
        [np.zeros((3, 0), int), *fitter.in_blocks(wanted, _USUAL_NEIGHBOURS * len(lines), search)]
    )


def _with_and_without(fits: TensorFits) -> tuple[np.ndarray]:
    """A row of χ² statistics for each held term, from the quadratic model.

    First is the term's own. Then come its statistics given each node, and each node's in its place.
    """
    pull = pulls(fits)
    problem, slot = map(fits.samples.upload, np.nonzero(fits.bucket.layout.entry >= 0))
    explained, moved, added_variance = fits.swaps(pull)
    own = wald_statistics(fits, pull)[problem, slot, None]
    left = (own - moved[problem, slot]).square_() / (own + added_variance[problem, slot]).clamp_(
        min=1e-12
    )
    figures = torch.cat([own, left, explained[problem, 0].add_(own).sub_(left)], 1)
    return (figures.div_(fits.dispersion[problem]).cpu().numpy(),)
