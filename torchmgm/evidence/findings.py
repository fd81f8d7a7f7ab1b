"""Test every pair, starting from a lasso's guess at what to hold fixed.

The lasso's liberal neighbours were chosen for fitting the noise, which distorts the tests of all
other pairs. So the first pass only decides what to hold, and the second gives the p-values.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..common.keys import contains
from ..model.factors import Factors
from ..model.terms import Role, Terms
from .constants import TUNED
from .false_discoveries import best_guess, classes_of, local_rates, pair_q_values, passing
from .fitter import Fitter
from .guards import by_field
from .held import Held, holds_all
from .moderation_tests import ModerationEvidence, may_be_moderated, weigh_moderations
from .node_tests import NodeTests, square_of, test_nodes, two_sided
from .pair_tests import PairTests, test_pairs
from .pairs import Pairs
from .samples import Samples
from .search import Search, add_expansions, add_moderations
from .sieve import choose_pairs


@dataclass(frozen=True)
class Findings:
    """What the tests found. Figures are (tables, pairs)."""

    pairs: Pairs
    p_values: np.ndarray
    q_values: np.ndarray
    local_rates: np.ndarray  # each pair's chance of being no edge
    squares: np.ndarray  # the squared z-scores of the p-values, even where those underflow
    signs: np.ndarray
    deviance: np.ndarray  # that each pair saves, given what its tests held
    clear: Held  # the searched terms and the moderations that have evidence of their own
    unclear: np.ndarray  # (3, terms): the places of the other searched terms that the tests held
    faint: np.ndarray  # (tables,): the share of faint dependence among the pairs that are no edge

    @property
    def factors(self) -> Factors:
        return self.pairs.factors

    @cached_property
    def curved(self) -> np.ndarray:
        return self.pairs.joined(self.clear.curves, len(self.p_values))

    def held_on(self, graphs: np.ndarray) -> Held:
        """Each node's neighbours in `graphs`, with their clear curves and moderations."""
        return self.clear.on_graphs(self.pairs.keys_of(graphs))

    def with_p_values(self, p_values: np.ndarray) -> "Findings":
        return replace(self, p_values=p_values, q_values=pair_q_values(p_values, self.pairs))

    def graphs(self, level: float, fdr: float | None) -> np.ndarray:
        """The graphs at the false discovery rate `fdr`, or else the best guesses."""
        if fdr is not None:
            return (self.q_values <= fdr) | self.pairs.known
        guesses = best_guess(
            self.p_values, self.q_values, self.local_rates, level, self.pairs.counts
        )
        return guesses | self.pairs.known


def find(
    fitter: Fitter,
    screen: Held,
    strict: np.ndarray,
    search: Search,
    interactions: bool,
    wanted: np.ndarray,
) -> Findings:
    """Test the pairs of each table. If they are sieved, those with the `wanted` keys are kept.

    `strict` (3, lines) are those that a strict lasso selected.
    """
    samples, everything = fitter.samples, holds_all(fitter.samples)
    held = add_expansions(fitter, screen.with_all_held(everything))
    held = add_moderations(fitter, held, search.moderators)
    pairs = choose_pairs(fitter, held, wanted)
    node_tests = test_nodes(fitter, held, pairs)
    tests = test_pairs(samples, node_tests)
    moderations = weigh_moderations(pairs, held.moderations, tests, search.moderators)
    if not everything[:, samples.factors.is_target].all() or len(held.moderations.sample):
        lean = _worth_holding(samples, held, pairs, tests, moderations).with_all_held(everything)
        del tests, moderations  # of a wide table, these are most of the memory
        node_tests = _second_pass(fitter, node_tests, lean)
        tests = test_pairs(samples, node_tests)
        moderations = weigh_moderations(pairs, lean.moderations, tests, search.moderators)
    del node_tests

    may_moderate = partial(
        may_be_moderated, interactions=interactions, moderators=search.moderators
    )
    least, p_values, squares = _p_values(pairs, held.terms, tests, moderations, may_moderate)
    rates, faint = _local_rates(pairs, least, tests.signs, strict)
    np.minimum.at(rates, (moderations.table, moderations.place), moderations.q_values)
    del least

    # A covariate's curve makes no edge, so it needs no clear evidence to stay. Without it, its
    # outcomes would seem to need each other.
    searched = replace(held.select(held.is_searched), moderations=moderations.kept, on_trial=False)
    clear = tests.clear | (held.terms.variable[searched.places[2]] >= held.terms.nodes)
    return Findings(
        pairs,
        p_values,
        pair_q_values(p_values, pairs),
        rates,
        squares,
        tests.signs,
        tests.deviance,
        searched.select(clear),
        searched.places[:, ~clear],
        faint,
    )


def _p_values(
    pairs: Pairs,
    terms: Terms,
    tests: PairTests,
    moderations: ModerationEvidence,
    may_moderate: Callable[[Pairs], np.ndarray],
) -> list[np.ndarray]:
    """The least of each pair's p-values, the one that pays for that choice, and its squared z."""
    by_moderations = np.ones(tests.squares.shape)
    np.minimum.at(by_moderations, (moderations.table, moderations.place), moderations.p_values)

    def combine(some: Pairs, span: slice) -> tuple[np.ndarray, ...]:
        squares, of_curves = tests.squares[:, span], tests.curve_p_values[:, span]
        own, of_moderations = two_sided(squares), by_moderations[:, span]
        by_curves = np.where(of_curves < 1, of_curves / TUNED.curve_share, np.inf)
        least = np.minimum(np.minimum(own, by_curves), of_moderations)
        share = TUNED.moderation_share * may_moderate(some)
        fair = _with_curves(own, by_curves, some, terms) / (1 - share)
        fair = np.minimum(fair, of_moderations / TUNED.moderation_share).clip(max=1)
        return least, fair, square_of(fair, far_out=np.maximum(squares, square_of(1e-299)))

    return pairs.in_pieces(combine)


def _with_curves(own: np.ndarray, by_curves: np.ndarray, pairs: Pairs, terms: Terms) -> np.ndarray:
    """The p-values of pairs whose straight terms have `own`, and whose curves give `by_curves`.

    A curve counts only under the clear level. So it cannot spend its share of any higher level,
    and the straight terms get that back, which keeps the p-values uniform.
    """
    kinds = np.bincount(terms.variable[terms.role == Role.SEARCHED], minlength=terms.nodes)
    tests = (pairs.at_each_end(kinds.astype(np.int8)) * pairs.fitted[::-1]).sum(0, dtype=np.int8)
    straight_share = 1 - TUNED.curve_share * tests
    least = np.minimum(own / straight_share, by_curves)
    spent_by_curves = tests * np.minimum(TUNED.curve_share * least, TUNED.clear_level)
    return (straight_share * least + spent_by_curves).clip(max=1)


def _local_rates(
    pairs: Pairs, p_values: np.ndarray, signs: np.ndarray, strict: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    clear = passing(p_values, TUNED.clear_rate, pairs)
    classes = classes_of(clear, signs, strict, pairs)
    rates, faint = local_rates(p_values, clear, classes, pairs.counts)
    rates[:, pairs.known] = 0
    return rates, faint


def _worth_holding(
    samples: Samples, held: Held, pairs: Pairs, tests: PairTests, moderations: ModerationEvidence
) -> Held:
    """The likely neighbours, the moderations that passed, and every curve with its line."""
    rows_per_factor = samples.units[: samples.tables, None] / len(samples.factors)
    likely = tests.squares >= square_of((TUNED.held_per_row * rows_per_factor).clip(max=1))
    likely |= tests.curve_p_values < 1
    likely |= pairs.graphs(moderations.kept.edges(samples.factors).ravel(), samples.tables)
    lean = replace(held, moderations=moderations.kept, on_trial=False).with_neighbours(
        pairs.keys_of(likely)
    )
    return lean.with_terms(*held.searched)


def _second_pass(fitter: Fitter, first: NodeTests, lean: Held) -> NodeTests:
    """The tests given `lean`, but the `first` for each node that let go of too much.

    Among columns that say much the same, none is needed given the rest, and yet together they are.
    Without them, the node would seem joined to everything that they have in common.
    """
    lean = lean.for_each_imputation(fitter.samples)
    let_go, taken_on = _lacking(first.held, lean), _lacking(lean, first.held)
    changed = first.held.with_products | lean.with_products
    changed[let_go[0], let_go[1]] = changed[taken_on[0], taken_on[1]] = True
    second = test_nodes(fitter, lean, first.pairs, changed)
    second.take_nodes_of(first, ~changed)

    # What the fit lost by letting go, and what the first tests of those terms said that it would.
    lost = second.deviance - first.deviance + _saved_by(first, taken_on)
    foreseen = _saved_by(first, let_go)
    tried = first.held.moderations
    nodes = fitter.samples.factors.node[tried.triples]
    np.add.at(foreseen, (tried.sample, nodes), by_field(first.of_moderations).deviance)

    allowance = np.where(_is_inflated(second), TUNED.strict_allowance, TUNED.allowance)[:, None]
    second.take_nodes_of(first, lost > allowance * (foreseen + TUNED.chance_loss))
    return second


def _lacking(held: Held, other: Held) -> np.ndarray:
    """The places of the terms of `held` that `other` lacks.

    They are lines, as both have all curves.
    """
    return held.places[:, ~contains(other.keys, held.keys)]


def _saved_by(tests: NodeTests, lines: np.ndarray) -> np.ndarray:
    """(samples, nodes): the sums of the deviances that some `lines` (3, any) save one at a time."""
    sample, node, other = lines
    saved = by_field(tests.of_pairs).deviance[
        sample, (node > other).astype(int), tests.pairs.place(node, other)
    ]
    sums = np.zeros(tests.deviance.shape)
    np.add.at(sums, (sample, node), saved)
    return sums


def _is_inflated(tests: NodeTests) -> np.ndarray:
    """(samples,): whether too many of the lines that are not held are above their median."""
    neighbours = tests.held.neighbours

    def count(pairs: Pairs, span: slice) -> list[np.ndarray]:
        lines = by_field(tests.of_pairs[:, :, span])
        outside = pairs.fitted & ~pairs.at_ends(neighbours, tests.held.samples)
        median = np.maximum(lines.degrees - 2 / 3, 0.455)  # of a χ², near enough
        return [ends.sum(1, np.int8) for ends in (outside & (lines.statistic > median), outside)]

    above, every = (
        (ends * tests.pairs.counts).sum(1, float) for ends in tests.pairs.in_pieces(count)
    )
    return above > TUNED.inflated_share * every
