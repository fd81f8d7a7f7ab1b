"""Test every pair, starting from a lasso's guess at what to hold fixed.

The lasso's liberal neighbours were chosen for fitting the noise, which distorts the tests of all
other pairs. So the first pass only decides what to hold, and the second gives the p-values.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..model.factors import Factors
from ..model.terms import Role
from .false_discoveries import best_guess, classes_of, local_rates, q_values
from .fitter import Fitter
from .held import Held, holds_all
from .moderation_tests import ModerationEvidence, may_be_moderated, weigh_moderations
from .node_tests import NodeTests, square_of, test_nodes, two_sided
from .pair_tests import CLEAR_LEVEL, PairTests, test_pairs
from .samples import Samples
from .search import Search, add_expansions, add_moderations

# A pair is held if its p-value is under this, times the rows for each factor. A false neighbour
# costs a row, and a missing one a false edge, so the more rows there are the more is held.
_HELD_PER_ROW = 0.005
# Terms that are let go may together cost a multiple of their own deviances and of this much more.
_CHANCE_LOSS = 4.0
_USUAL_ALLOWANCE = 2.5
_STRICT_ALLOWANCE = 1.1  # once the pairs outside look inflated: this share is above its median
_INFLATED = 0.52
# A pair's level is shared among its tests (weighted Bonferroni). Its straight terms get the rest.
_MODERATION_SHARE = 0.2
_CURVE_SHARE = 0.05  # at each end


@dataclass(frozen=True)
class Findings:
    """What the tests found. Matrices are symmetric, (tables, nodes, nodes)."""

    p_values: np.ndarray
    q_values: np.ndarray
    local_rates: np.ndarray  # each pair's chance of being no edge
    squares: np.ndarray  # the squared z-scores of the p-values, even where those underflow
    signs: np.ndarray
    deviance: np.ndarray  # that each pair saves, given what its tests held
    clear: Held  # the searched terms and the moderations that have evidence of their own
    unclear: np.ndarray  # (tables, nodes, terms): the other searched terms that the tests held

    @property
    def factors(self) -> Factors:
        return self.clear.terms.factors

    @cached_property
    def shapes(self) -> np.ndarray:
        """(tables, nodes, nodes): a clear searched term of each pair, or 0 if it is straight."""
        terms = self.clear.terms
        shapes = np.zeros(self.p_values.shape, np.int32)
        table, node, term = np.nonzero(self.clear.chosen & (terms.variable < terms.responses))
        shapes[table, node, terms.variable[term]] = term
        return np.maximum(shapes, shapes.swapaxes(1, 2))

    @property
    def curved(self) -> np.ndarray:
        return self.shapes > 0

    def graphs(self, level: float, fdr: float | None) -> np.ndarray:
        """The graphs at the false discovery rate `fdr`, or else the best guesses."""
        if fdr is not None:
            return (self.q_values <= fdr) & self.factors.candidates
        pairs = self.factors.pairs
        p, q, rates = (x[:, *pairs] for x in (self.p_values, self.q_values, self.local_rates))
        graphs = np.zeros(self.p_values.shape, bool)
        graphs[:, *pairs] = best_guess(p, q, rates, level)
        return graphs | graphs.swapaxes(1, 2)


def find(fitter: Fitter, screen: Held, search: Search, interactions: bool) -> Findings:
    """Test all pairs of each table."""
    samples, factors = fitter.samples, fitter.samples.factors
    everything = holds_all(samples)
    held = add_expansions(fitter, screen.with_all_held(everything))
    held = add_moderations(fitter, held, search.moderators)
    first = test_nodes(fitter, held)
    tests = test_pairs(samples, first)
    moderations = weigh_moderations(factors, held.moderations, tests, search.moderators)
    if not everything.all() or len(held.moderations.sample):
        lean = _worth_holding(samples, held, tests, moderations).with_all_held(everything)
        tests = test_pairs(samples, _second_pass(fitter, first, lean))
        moderations = weigh_moderations(factors, lean.moderations, tests, search.moderators)

    own = np.where(factors.candidates, two_sided(tests.squares), 1)
    by_curves = np.where(tests.curve_p_values < 1, tests.curve_p_values / _CURVE_SHARE, np.inf)
    with_curves = _with_curves(own, by_curves, held)
    rates = _local_rates(
        factors, np.minimum(np.minimum(own, by_curves), moderations.p_values), tests.signs
    )
    share = _MODERATION_SHARE * may_be_moderated(factors, interactions, search.moderators)
    p_values = np.minimum(with_curves / (1 - share), moderations.p_values / _MODERATION_SHARE)
    p_values = p_values.clip(max=1)
    # A covariate's curve makes no edge, so it needs no clear evidence to stay. Without it, its
    # outcomes would seem to need each other.
    searched = held.chosen & (held.terms.role == Role.SEARCHED)
    clear = tests.clear | (searched & (held.terms.role[held.terms.variable] == Role.HELD))
    return Findings(
        p_values,
        _by_pairs(factors, q_values(p_values[:, *factors.pairs])),
        np.minimum(rates, moderations.q_values),
        square_of(p_values, far_out=np.maximum(tests.squares, square_of(1e-299))),
        tests.signs,
        tests.deviance,
        Held(held.terms, clear, moderations.kept),
        searched & ~clear,
    )


def _with_curves(own: np.ndarray, by_curves: np.ndarray, held: Held) -> np.ndarray:
    """The p-values of pairs whose straight terms have `own`, and whose curves give `by_curves`.

    A curve counts only under the clear level. So it cannot spend its share of any higher level,
    and the straight terms get that back, which keeps the p-values uniform.
    """
    terms = held.terms
    kinds = np.bincount(terms.variable[terms.role == Role.SEARCHED], minlength=terms.responses)
    tests = np.add.outer(kinds[: terms.responses], kinds[: terms.responses])
    straight_share = 1 - _CURVE_SHARE * tests
    least = np.minimum(own / straight_share, by_curves)
    spent_by_curves = tests * np.minimum(_CURVE_SHARE * least, CLEAR_LEVEL)
    return (straight_share * least + spent_by_curves).clip(max=1)


def _local_rates(factors: Factors, p_values: np.ndarray, signs: np.ndarray) -> np.ndarray:
    p = p_values[:, *factors.pairs]
    q = q_values(p)
    classes = [
        classes_of(own_q, own_signs, factors.categorical, factors.pairs)
        for own_q, own_signs in zip(q, signs[:, *factors.pairs], strict=True)
    ]
    return _by_pairs(factors, local_rates(p, q, np.array(classes)))


def _worth_holding(
    samples: Samples, held: Held, tests: PairTests, moderations: ModerationEvidence
) -> Held:
    """The likely neighbours, the moderations that passed, and every curve with its line."""
    factors, terms = samples.factors, held.terms
    rows_per_factor = samples.units[: samples.tables, None, None] / len(factors)
    likely = two_sided(tests.squares) <= _HELD_PER_ROW * rows_per_factor
    likely |= (tests.curve_p_values < 1) | moderations.kept.edges(factors, samples.tables)
    lean = Held(terms, held.chosen, moderations.kept).with_neighbours(likely)
    sample, node, term = np.nonzero(held.chosen & (terms.role == Role.SEARCHED))
    lean.chosen[sample, node, terms.variable[term]] = True
    return lean


def _second_pass(fitter: Fitter, first: NodeTests, lean: Held) -> NodeTests:
    """The tests given `lean`, but the `first` for each node that let go of too much.

    Among columns that say much the same, none is needed given the rest, and yet together they are.
    Without them, the node would seem joined to everything that they have in common.
    """
    factors = fitter.samples.factors
    lean = lean.for_each_imputation(fitter.samples)
    was, now = first.held.chosen, lean.chosen
    changed = (was != now).any(2) | first.held.with_products() | lean.with_products()
    second = test_nodes(fitter, lean, changed)
    for new, old in zip(second.of_terms, first.of_terms, strict=True):
        new[~changed] = old[~changed]

    saved = first.of_terms.deviance
    expected = (saved * (was & ~now)).sum(2, dtype=float)
    tried = first.held.moderations
    np.add.at(expected, (tried.sample, factors.node[tried.triples]), first.of_moderations.deviance)
    lost = second.deviance - first.deviance + (saved * (now & ~was)).sum(2)
    outside = ~now & lean.terms.allowed & (lean.terms.role == Role.TESTED)
    median = np.maximum(second.of_terms.degrees - 2 / 3, 0.455)  # of a χ², near enough
    above = (outside & (second.of_terms.statistic > median)).sum((1, 2))
    inflated = above > _INFLATED * outside.sum((1, 2))
    allowance = np.where(inflated[:, None], _STRICT_ALLOWANCE, _USUAL_ALLOWANCE)
    too_lean = changed & (lost > allowance * (expected + _CHANCE_LOSS))
    for new, old in zip(second.of_terms, first.of_terms, strict=True):
        new[too_lean] = old[too_lean]
    return replace(second, deviance=np.where(changed & ~too_lean, second.deviance, first.deviance))


def _by_pairs(factors: Factors, figures: np.ndarray) -> np.ndarray:
    """`figures` (tables, pairs) as symmetric matrices, with 1 where there is no pair."""
    one, other = factors.pairs
    matrices = np.ones((len(figures), *factors.candidates.shape))
    matrices[:, one, other] = matrices[:, other, one] = figures
    return matrices
