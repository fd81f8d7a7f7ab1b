"""Give each node enough neighbours to explain it, and find which of them could be swapped.

Where several columns say the same, none is needed given the rest, so a node's tests reject them
all. Yet a Markov blanket must make its node independent of everything else. So each node is tested
against the others given only its neighbours, and edges are added and then pruned,
as in the grow-shrink method of Margaritis and Thrun (1999).
"""

from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import Tensor

from .findings import Findings
from .fitter import Fitter
from .held import Held, Mask
from .node_fits import NodeFits
from .node_tests import (
    EVENTS_TO_SEARCH,
    square_of,
    squared_z_scores,
    squares_at,
    test_nodes,
    test_outside,
    zero_tests,
)
from .pair_tests import CLEAR_LEVEL
from .score_tests import newton_steps
from .wald_tests import pulls, wald_statistics

if TYPE_CHECKING:
    from .compiled.fits import CompiledFits

# A node needs another column if other columns had hidden the relation from its test...
_CHANCE_ADDITIONS = 0.2  # that a whole table could get by chance, were none hidden
_LOOSEST_LEVEL = 0.005  # however few its pairs
_HIDDEN = 2.0  # times the pair's own statistic. With less, its test has judged the same evidence.
# ... or if it would raise the node's R² by this much. Only on a few dozen rows can that miss a
# test.
_LARGE_GAIN = 0.05
_CHANCE_SHARE = 0.1  # of the graph's edges, that such additions may come to by chance
_LOOSEST_LARGE_LEVEL = 0.05
_RIVALS = (
    2 / 3
)  # of the best column's effect. Among those, the one with the best own test is taken.
_MOST_ROUNDS = 12  # in each, a node gains at most one neighbour of its choice
_NEGLIGIBLE_LOSS = 0.1  # of what a neighbour explains. A column that loses no more can replace it.


def _level(nodes: int) -> float:
    return min(_CHANCE_ADDITIONS / (nodes * (nodes - 1)), _LOOSEST_LEVEL)


def unexplained(
    fitter: Fitter, findings: Findings, graphs: np.ndarray, wanted: Mask = True
) -> np.ndarray:
    """(tables, nodes, nodes): by how much a node needs each other beyond its neighbours, or 0."""
    nodes, units = graphs.shape[1], fitter.samples.units[: len(graphs), None, None]
    held, going = findings.clear.on_graphs(graphs), np.broadcast_to(wanted, graphs.shape[:2])
    density = graphs.sum((1, 2), keepdims=True) / (nodes * (nodes - 1))
    large_level = np.minimum(_CHANCE_SHARE * density, _LOOSEST_LARGE_LEVEL)
    large_level[large_level < _LOOSEST_LEVEL] = 0  # among so many pairs, chance has large gains too
    could_be_large = large_level.any() and _LARGE_GAIN * units.min() < square_of(_level(nodes))
    level = _LOOSEST_LARGE_LEVEL if could_be_large else _level(nodes)
    squares, effects, _, shares = test_outside(fitter, held, np.arange(nodes), going, level)
    hidden = (squares > square_of(_level(nodes))) & (squares > _HIDDEN * findings.squares)
    gains = -np.expm1(-squares / units) * shares[:, :, None]
    return effects * (hidden | ((squares > square_of(large_level)) & (gains > _LARGE_GAIN)))


def hidden_curves(fitter: Fitter, findings: Findings, passed: np.ndarray) -> Held:
    """The curves that were not clear given all columns, but are given a node's neighbours."""
    hidden = Held.nothing(findings.clear.terms, len(passed))
    if findings.unclear.any():
        samples, held = fitter.samples, findings.clear.on_graphs(passed)
        table, node, term = np.nonzero(findings.unclear)
        held.chosen[table, node, term] = held.chosen[table, node, held.terms.variable[term]] = True
        tests = test_nodes(fitter, held, findings.unclear.any(2), outside=False).of_terms
        squares = squares_at(samples, tests, table, node, term)
        hidden.chosen[table, node, term] = squares > _HIDDEN * square_of(CLEAR_LEVEL)
    return hidden


def completed(
    fitter: Fitter, findings: Findings, passed: np.ndarray, curves: np.ndarray
) -> np.ndarray:
    """The graphs of the edges that `passed`, of hidden `curves`, and of what nodes need besides."""
    graphs, changed = passed | curves, np.ones(passed.shape[:2], bool)
    for _ in range(_MOST_ROUNDS):
        needs = unexplained(fitter, findings, graphs, changed)
        need = needs.max(2)
        if not need.any():
            break
        choice = np.where(needs >= _RIVALS * need[..., None], findings.squares, -1).argmax(2)
        changed = np.zeros_like(changed)
        for table, node in np.argwhere(need)[np.argsort(-need[need > 0], kind="stable")]:
            if not changed[table, node]:  # or else it may be explained by now
                other = choice[table, node]
                graphs[table, node, other] = graphs[table, other, node] = True
                changed[table, [node, other]] = True
    return _without_outgrown(fitter, findings, graphs, graphs & ~passed & ~curves)


def _without_outgrown(
    fitter: Fitter, findings: Findings, graphs: np.ndarray, added: np.ndarray
) -> np.ndarray:
    """Take out the `added` edges that later ones have made needless at both ends."""
    while (added.sum(2) > 1).any():
        squares = _wald_squares(fitter, findings.clear.on_graphs(graphs), added.any(2))
        squares = np.where(added, np.maximum(squares, squares.swapaxes(1, 2)), np.inf)
        weakest = squares.min(2, keepdims=True)
        # Two that are each needless given the other may not both go.
        needless = (squares == weakest) & (squares < square_of(_LOOSEST_LARGE_LEVEL))
        needless &= needless.swapaxes(1, 2).copy()
        if not needless.any():
            break
        graphs, added = graphs & ~needless, added & ~needless
    return graphs


def _wald_squares(fitter: Fitter, held: Held, wanted: Mask) -> np.ndarray:
    """(tables, nodes, nodes): squared z-scores of the `wanted` nodes' neighbours, unguarded."""

    def read(fits: NodeFits) -> tuple[np.ndarray, ...]:
        wald = wald_statistics(fits, pulls(fits)) / fits.dispersion
        degrees = (fits.membership * fits.column_degrees[:, None]).sum(2)
        return tuple(torch.stack([wald, degrees]).cpu().numpy())

    held, nodes = held.for_each_imputation(fitter.samples), held.terms.responses
    found = zero_tests(*held.neighbours.shape)
    for bucket, figures in fitter.fit(held, wanted, read, None if fitter.samples.compiled else 0):
        term = held.entries.term[bucket.layout.entry]
        row, slot = np.nonzero((bucket.layout.entry >= 0) & (term < nodes))
        for total, part in zip(found, figures, strict=False):
            np.add.at(
                total, (bucket.sample[row], bucket.node[row], term[row, slot]), part[row, slot]
            )
    return squared_z_scores(fitter.samples, found)


def stand_ins(fitter: Fitter, held: Held) -> np.ndarray:
    """(3, stand-ins): a node, its neighbour in `held`, and another node that could replace that.

    The other must clearly matter without the neighbour, and leave it little to add. `held` is of
    one table, and the figures of imputations are averaged.
    """
    samples, nodes = fitter.samples, held.terms.responses
    each = held.for_each_imputation(samples)
    entries = each.entries
    count = len(entries.term) // len(samples)  # every imputation has the same entries
    own, left_over, by_other = np.zeros(count), *np.zeros((2, count, nodes), np.float32)
    for bucket, (wald, remaining, instead) in fitter.fit(
        each,
        held.neighbours.any(2),
        _with_and_without,
        None if samples.compiled else 0,
        EVENTS_TO_SEARCH,
    ):
        real = bucket.layout.entry >= 0
        entry = bucket.layout.entry[real] % count
        for total, part in ((own, wald), (left_over, remaining), (by_other, instead)):
            if len(np.unique(entry)) == len(entry):
                total[entry] += part[real] / len(samples)
            else:
                np.add.at(total, entry, part[real] / len(samples))

    node, term, factors = entries.node[:count], entries.term[:count], samples.factors
    # Each degree of freedom past the first adds about two units to a χ²'s upper quantile.
    critical, steps = float(square_of(_level(nodes))) - 2, factors.widths[node]
    own_critical = critical + 2 * steps * entries.terms.width[term]
    replaces = left_over <= np.maximum(own_critical, _NEGLIGIBLE_LOSS * own)[:, None]
    replaces &= by_other >= np.maximum(critical + 2 * np.outer(steps, factors.widths), left_over)
    replaces &= (term < nodes)[:, None] & ~held.neighbours[0, node] & factors.candidates[node]
    # A line is not all of an edge that curves or is moderated.
    plain = ~held.moderations.edges(factors, 1)[0] & ~held.curved[0] & ~held.curved[0].T
    replaces &= plain[node, term.clip(max=nodes - 1), None]
    entry, other = np.nonzero(replaces)
    order = np.lexsort((left_over[entry, other], entry))  # the best first
    return np.stack([node[entry], term[entry], other])[:, order]


def _with_and_without(fits: NodeFits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """χ² statistics of each held term: as it is, given each node, and of that node in its place.

    They are (problems, slots), and then (problems, slots, nodes), from the quadratic model.
    """
    pull = pulls(fits)
    wald = wald_statistics(fits, pull)
    explained, moved, added_variance = (
        cast("CompiledFits", fits).swaps(pull) if fits.samples.compiled else swaps(fits, pull)
    )
    own = wald[..., None]
    left = (own - moved).square_() / (own + added_variance).clamp_(min=1e-12)
    figures = torch.cat([own, left, own + explained - left], 2) / fits.dispersion[..., None]
    whole, remaining, instead = np.split(figures.cpu().numpy(), [1, 1 + left.shape[2]], axis=2)
    return whole[..., 0], remaining, instead


def swaps(fits: NodeFits, pull: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(problems, 1 or slots, nodes): what each node's Newton step would do.

    These are what it explains, how far it moves each held term's pull·β, and what it adds to the
    variance of that.
    """
    nodes = fits.samples.terms.responses
    explained = pull.new_zeros(len(pull), 1, nodes)
    moved, variance = pull.new_zeros(2, *pull.shape[:2], nodes)
    for steps in newton_steps(fits, np.arange(nodes)):
        places = fits.samples.upload(steps.places)
        by_coefficient = torch.einsum("psk,ptwk->ptsw", pull, steps.on_held)
        explained[..., places] = steps.explained[:, None]
        moved[..., places] = (by_coefficient * steps.step[:, :, None]).sum(3).mT
        variance[..., places] = (by_coefficient @ steps.covariance).mul_(by_coefficient).sum(3).mT
    return explained, moved, variance
