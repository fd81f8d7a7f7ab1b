"""Give each node enough neighbours to explain it, and find which of them could be swapped.

Where several columns say the same, none is needed given the rest, so a node's tests reject them
all. Yet a Markov blanket must make its node independent of everything else. So each node is tested
against the others given only its neighbours, as in the growing phase of Margaritis and Thrun (1999).
"""

import numpy as np
import torch

from .findings import Findings
from .fitter import Fitter
from .held import Held
from .node_fits import NodeFits
from .node_tests import square_of, test_outside
from .score_tests import newton_steps
from .wald_tests import pulls, wald_statistics

_CHANCE_ADDITIONS = 0.5  # that a whole table could get by chance, without the rule below
_LOOSEST_LEVEL = 0.005  # however few its pairs
# Other columns must have hidden at least half of a pair's statistic. Otherwise its own test has
# seen the same evidence, and has judged it.
_HIDDEN = 2.0
_MOST_ROUNDS = 12  # in each, a node gains at most one neighbour of its choice
_NEGLIGIBLE_LOSS = 0.1  # of what a neighbour explains. A column that loses no more can replace it.


def _level(nodes: int) -> float:
    return min(_CHANCE_ADDITIONS / (nodes * (nodes - 1)), _LOOSEST_LEVEL)


def unexplained(
    fitter: Fitter, findings: Findings, graphs: np.ndarray, wanted: np.ndarray | bool = True
) -> np.ndarray:
    """(tables, nodes, nodes): squared z-scores where a node needs another beyond its neighbours."""
    nodes = graphs.shape[1]
    held, going = findings.clear.on_graphs(graphs), np.broadcast_to(wanted, graphs.shape[:2])
    squares = test_outside(fitter, held, np.arange(nodes), going, _level(nodes))
    needed = (squares > square_of(_level(nodes))) & (squares > _HIDDEN * findings.squares)
    return squares * needed


def completed(fitter: Fitter, findings: Findings, graphs: np.ndarray) -> np.ndarray:
    """`graphs`, with the edge that each node needs most added until none needs any."""
    graphs, changed = graphs.copy(), np.ones(graphs.shape[:2], bool)
    for _ in range(_MOST_ROUNDS):
        squares = unexplained(fitter, findings, graphs, changed)
        need, choice = squares.max(2), squares.argmax(2)
        if not need.any():
            break
        changed = np.zeros_like(changed)
        for table, node in np.argwhere(need)[np.argsort(-need[need > 0], kind="stable")]:
            if not changed[table, node]:  # or else it may be explained by now
                other = choice[table, node]
                graphs[table, node, other] = graphs[table, other, node] = True
                changed[table, [node, other]] = True
    return graphs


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
    for bucket, (wald, remaining, instead) in fitter.fit(each, held.neighbours.any(2), _swaps):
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


def _swaps(fits: NodeFits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """χ² statistics of each held term: as it is, given each node, and of that node in its place.

    They are (problems, slots), and then (problems, slots, nodes), from the quadratic model.
    """
    pull = pulls(fits)
    wald = wald_statistics(fits, pull)
    nodes = fits.samples.terms.responses
    remaining, instead = np.zeros((2, *wald.shape, nodes), np.float32)
    dispersion = fits.residual_squares / fits.residual_degrees.clamp(min=1) if fits.linear else 1
    for steps in newton_steps(fits, np.arange(nodes)):
        # How far the term's pull·β moves for a unit of each of a node's coefficients.
        moved = torch.einsum("psk,ptwk->ptsw", pull, steps.on_held)
        effect = wald[:, None] - (moved * steps.step[:, :, None]).sum(3)
        variance = wald[:, None] + (
            torch.einsum("ptsw,ptwv->ptsv", moved, steps.covariance) * moved
        ).sum(3)
        left = effect.square_() / variance.clamp_(min=1e-12)
        gained = wald[:, None] + steps.explained[..., None] - left
        both = (torch.stack([left, gained]).flatten(2) / dispersion).view(2, *left.shape)
        remaining[..., steps.places], instead[..., steps.places] = both.mT.cpu().numpy()
    return (wald / dispersion).cpu().numpy(), remaining, instead
