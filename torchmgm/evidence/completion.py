"""Give each node enough neighbours to explain it.

Where several columns say the same, none is needed given the rest, so a node's tests reject them
all. Yet a Markov blanket must make its node independent of everything else. So each node is tested
against the others given only its neighbours, and edges are added and then pruned,
as in the grow-shrink method of Margaritis and Thrun (1999).

An added edge stands for a set of columns, and its chance is that of being the right one among them.
Under a hidden cause no set of neighbours ever explains a node, and each addition is only one more
measure of that cause. Such edges vanish given the table's leading components, and are left out.
"""

from typing import NamedTuple

import numpy as np
import torch

from ..common.keys import distinct, find
from ..tables.hidden import FEWEST_COLUMNS, hidden_components
from .constants import TUNED
from .findings import Findings
from .fitter import Fitter
from .guards import by_field
from .held import Held, Mask
from .node_fits import NodeFits
from .node_tests import (
    Outside,
    by_table,
    square_of,
    squared_z_scores,
    test_nodes,
    test_outside,
    two_sided,
)
from .pair_tests import test_pairs
from .pairs import Pairs
from .samples import Samples
from .search import chance_level, forward_search
from .stand_ins import chances_among_rivals
from .wald_tests import pulls, wald_statistics


class Additions(NamedTuple):
    """An entry for each edge that completion adds."""

    table: np.ndarray
    place: np.ndarray  # among the pairs
    chance: np.ndarray  # that it is a true one


def unexplained(
    fitter: Fitter, findings: Findings, graphs: np.ndarray, wanted: Mask = True
) -> Outside:
    """The columns that nodes need beyond their neighbours in `graphs`."""
    pairs, factors, units = findings.pairs, findings.factors, fitter.samples.units[: len(graphs)]
    level = float(chance_level(2 * factors.pair_count))
    large_level = np.minimum(
        TUNED.chance_share * graphs.sum(1) / factors.pair_count, TUNED.needless_level
    )
    # Among very many pairs, chance has large gains too.
    large_level[large_level < TUNED.loosest_level] = 0
    could_be_large = large_level.any() and TUNED.large_gain * units.min() < square_of(level)
    held, lines = findings.held_on(graphs), np.arange(factors.node_count)
    found = test_outside(
        fitter, held, lines, wanted, TUNED.needless_level if could_be_large else level
    )

    place = pairs.place(found.node, found.term)
    own_test = findings.squares[found.table, place]
    hidden = (found.squares > square_of(level)) & (found.squares > TUNED.hidden_ratio * own_test)
    gains = -np.expm1(-found.squares / units[found.table]) * found.unexplained
    large = (found.squares > square_of(large_level)[found.table]) & (gains > TUNED.large_gain)
    return found.select((hidden | large) & (place >= 0) & (found.effects > 0))


def hidden_curves(fitter: Fitter, findings: Findings, passed: np.ndarray) -> np.ndarray:
    """The places of curves that were unclear given all columns, but are given the neighbours."""
    if not findings.unclear.size:
        return findings.unclear
    samples, (table, node, _) = fitter.samples, findings.unclear
    held = findings.held_on(passed).with_terms(*findings.unclear)
    wanted = np.zeros((held.samples, held.terms.nodes), bool)
    wanted[table, node] = True
    no_pairs = Pairs.of(findings.factors, np.zeros(0, int))
    tests = by_table(samples, test_nodes(fitter, held, no_pairs, wanted, outside=False).of_searched)
    own = held.keys[held.is_searched].searchsorted(held.key(*findings.unclear))
    squares = squared_z_scores(samples, tests)[0, own]
    return findings.unclear[:, squares > TUNED.hidden_ratio * square_of(TUNED.clear_level)]


def completed(fitter: Fitter, findings: Findings, graphs: np.ndarray) -> Additions:
    """The edges that the nodes of `graphs` need besides."""
    pairs = findings.pairs

    def graphs_of(held: Held) -> np.ndarray:
        return pairs.joined(held.neighbours, held.samples)

    def new_neighbours(held: Held, wanted: Mask) -> np.ndarray:
        needs = unexplained(fitter, findings, graphs_of(held), wanted)
        need = np.zeros((held.samples, held.terms.nodes))
        np.maximum.at(need, (needs.table, needs.node), needs.effects)
        rivals = needs.select(needs.effects >= TUNED.rival_share * need[needs.table, needs.node])
        best = rivals.best(findings.squares[rivals.table, pairs.place(rivals.node, rivals.term)])
        best = best.select(np.argsort(-need[best.table, best.node], kind="stable"))
        added, changed = [], np.zeros(need.shape, bool)
        for table, node, other in best.places.T.tolist():
            if not changed[table, node]:  # or else it may be explained by now
                added += [(table, node, other), (table, other, node)]
                changed[table, node] = changed[table, other] = True
        return np.array(added, int).reshape(-1, 3).T

    grown = graphs_of(forward_search(findings.held_on(graphs), True, new_neighbours))
    grown = without_outgrown(fitter, findings, grown, grown & ~graphs)
    table, place = np.nonzero(grown & ~graphs)
    ends, fitted = pairs.ends_at(place), pairs.fitted[:, place]
    lines = np.stack([np.tile(table, (2, 1)), ends, ends[::-1]])[:, fitted]
    by_end = np.zeros((2, *ends.shape))
    by_end[:, fitted] = chances_among_rivals(fitter, findings.held_on(grown), lines)
    chance, odds = by_end.max(1)
    kept = (odds >= TUNED.least_odds) & ~_traces(fitter.samples, table, ends)
    return Additions(table[kept], place[kept], chance[kept])


def _traces(samples: Samples, table: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Which added edges are only traces of their table's hidden causes.

    A dense graph has leading components too, and they take some true edges away. So the components
    count as causes only if they take away most additions, and then only the clear ones stay.
    """
    factors, traces = samples.factors, np.zeros(len(table), bool)
    numbers = factors.normal[ends].all(0)
    for own in distinct(table[numbers]) if factors.normal.sum() >= FEWEST_COLUMNS else ():
        values = samples.values[own][:, samples.weights[own] > 0]
        if not len(components := hidden_components(values[factors.continuous])):
            continue
        edges = np.flatnonzero(numbers & (table == own))
        left = values[factors.first[ends[:, edges]]].astype(float)
        left -= left @ components.T @ components
        left /= np.linalg.norm(left, axis=2, keepdims=True).clip(min=1e-12)
        p_values = two_sided(samples.units[own] * np.square(left.prod(0).sum(1)))
        if np.median(p_values) > TUNED.needless_level:
            traces[edges] = p_values > chance_level(factors.pair_count)
    return traces


def without_outgrown(
    fitter: Fitter, findings: Findings, graphs: np.ndarray, added: np.ndarray
) -> np.ndarray:
    """Take out the `added` edges that later ones have made needless at both ends."""
    pairs, graphs = findings.pairs, graphs.copy()
    table, place = np.nonzero(added)
    while len(table):
        ends = pairs.ends_at(place)
        additions = np.zeros((len(graphs), pairs.factors.node_count), int)
        np.add.at(additions, (table, ends), 1)
        if additions.max() <= 1:
            break
        squares = _wald_squares(fitter, findings.held_on(graphs), additions > 0, table, ends).max(0)
        weakest = np.full(additions.shape, np.inf)
        np.minimum.at(weakest, (table, ends), squares)
        # Two that are each needless given the other may not both go.
        needless = (squares == weakest[table, ends]).all(0) & (
            squares < square_of(TUNED.needless_level)
        )
        if not needless.any():
            break
        graphs[table[needless], place[needless]] = False
        table, place = table[~needless], place[~needless]
    return graphs


def set_p_values(
    fitter: Fitter, findings: Findings, graphs: np.ndarray, added: Additions
) -> np.ndarray:
    """The p-values of the `added` edges given only the other neighbours: those of their sets."""
    edges = Pairs.of(findings.factors, findings.pairs.keys[added.place])
    tests = test_pairs(
        fitter.samples, test_nodes(fitter, findings.held_on(graphs), edges, outside=False)
    )
    return two_sided(
        tests.squares[added.table, edges.keys.searchsorted(findings.pairs.keys[added.place])]
    )


def _wald_squares(
    fitter: Fitter, held: Held, wanted: Mask, table: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """(2, edges): the unguarded squared z-scores of some held edges, at each of their `ends`."""

    def read(fits: NodeFits) -> tuple[torch.Tensor]:
        wald = wald_statistics(fits, pulls(fits)) / fits.dispersion
        degrees = (fits.membership * fits.column_degrees[:, None]).sum(2)
        return (torch.stack([wald, degrees], 2),)

    samples = fitter.samples
    held = held.for_each_imputation(samples)
    by_entry = np.zeros((len(held.entries.keys) + 1, 4), np.float32)  # the last is for the entry -1
    for bucket, (figures,) in fitter.fit(held, wanted, read, None if samples.compiled else 0):
        real = bucket.layout.entry >= 0
        np.add.at(by_entry[:, :2], bucket.layout.entry[real], figures[real])
    copies = np.arange(len(samples))[:, None, None] if samples.imputed else table[None, None]
    entries = find(held.entries.keys, held.key(copies, ends, ends[::-1]))
    return squared_z_scores(samples, by_field(by_entry[entries]))[0]
