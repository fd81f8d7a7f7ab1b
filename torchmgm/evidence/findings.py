"""Test every pair, starting from a lasso's guess at what to hold fixed.

The lasso's liberal neighbours were chosen for fitting the noise, which distorts the tests of all
other pairs. So the first pass only decides what to hold, and the second gives the p-values.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from ..model.factors import Factors
from .conditioning import Conditioning, holds_all, product_edges, within
from .false_discoveries import classes_of, local_rates, q_values
from .pair_tests import PairTests, Statistics, collect, score_pairs, simpler_ends, two_sided
from .samples import Samples
from .strengths import as_strength, saved_by_edges

# A pair is held if its p-value is under this, times the rows for each factor. A false neighbour
# costs a row, and a missing one a false edge, so the more rows there are the more is held.
_HELD_PER_ROW = 0.005
_MOST_HELD = 0.2
_HELD_RATE = 0.2  # a pair of this q-value is held too
# Terms that are let go may together cost a multiple of their own deviances and of this much more.
_CHANCE_LOSS = 4.0
_USUAL_ALLOWANCE = 2.5
_STRICT_ALLOWANCE = 1.1  # once the pairs outside look inflated: this share is above its median
_INFLATED = 0.52
_PRODUCT_RATE = 0.1  # the false discovery rate among all possible moderations
_PRODUCT_SHARE = 0.2  # of a pair's test's level; its own parameters get the rest
SURE_RATE = 0.05  # at the default level, the graph has every edge of this q-value
DEFAULT_LEVEL = 0.8
# Among few pairs, some lucky ones can make nearly all look like edges. So each needs this p-value.
_WEAKEST_EDGE = 0.1
# True edges for each one that the tests can see: the weakest cannot be, and lower the F1.
_UNSEEN = 2.5


@dataclass(frozen=True)
class Findings:
    """What the tests found. Matrices are symmetric, (samples, nodes, nodes)."""

    factors: Factors
    p_values: np.ndarray
    q_values: np.ndarray
    local_rates: np.ndarray  # each pair's chance of being no edge
    signs: np.ndarray
    strengths: np.ndarray
    products: np.ndarray  # (4, products): the moderations that have evidence of their own

    def best_guess(self, level: float) -> np.ndarray:
        """The graphs of the highest expected F1 whose edges have local rates within `level`."""
        one, other = self.factors.pairs
        chances = -np.sort(self.local_rates[:, one, other] - 1, axis=1)
        total = _UNSEEN * chances.sum(1, keepdims=True)
        # An edge raises the expected F1 if its chance of being true is over half of that F1.
        half_f1 = (chances.cumsum(1) / (np.arange(1, len(one) + 1) + total)).max(1, initial=0)
        limit = np.minimum(level, 1 - np.maximum(half_f1, 1e-9))[:, None, None]
        sure = self.q_values <= SURE_RATE * level / DEFAULT_LEVEL
        return ((self.local_rates <= limit) & (self.p_values <= _WEAKEST_EDGE)) | sure

    def graphs(self, level: float, fdr: float | None) -> np.ndarray:
        """The graphs at the false discovery rate `fdr`, or else the best guesses."""
        graphs = self.best_guess(level) if fdr is None else self.q_values <= fdr
        return graphs & self.factors.candidates

    def measured(self, samples: Samples, graphs: np.ndarray) -> "Findings":
        """With the strengths of the edges of `graphs` measured given all other nodes."""
        products = within(graphs, self.factors, self.products)
        everything = holds_all(samples)
        # Where a pair's simpler end holds everything, its test has measured it already.
        unmeasured = (simpler_ends(self.factors) > 0) & ~everything[:, :, None]
        rough = graphs & (
            unmeasured
            | unmeasured.swapaxes(1, 2)
            | product_edges(self.factors, products, len(graphs))
        )
        conditioning = Conditioning(self.factors, graphs, products).with_all_held(everything)
        strengths = as_strength(saved_by_edges(samples, conditioning, rough), samples)
        return replace(self, strengths=np.where(rough, strengths, self.strengths))


def find(samples: Samples, screen: Conditioning, interactions: bool) -> Findings:
    """Test all pairs of each sample. Its strengths are rough until they are `measured`."""
    factors, everything = samples.factors, holds_all(samples)
    first = collect(samples, screen.with_all_held(everything))
    tests = score_pairs(samples, first)
    products, through_products, product_rates = _with_products(tests, screen)
    own = np.where(factors.candidates, two_sided(tests.squares), 1)
    if not everything.all() or screen.products.size:
        held = _worth_holding(samples, np.minimum(own, through_products)) | product_edges(
            factors, products, len(own)
        )
        lean = Conditioning(factors, held, products).with_all_held(everything)
        tests = score_pairs(samples, _second_pass(samples, first, lean))
        products, through_products, product_rates = _with_products(tests, lean)
        own = np.where(factors.candidates, two_sided(tests.squares), 1)
    p_values = np.minimum(own, through_products)
    rates = _local_rates(factors, p_values, tests.signs)
    share = _PRODUCT_SHARE * (interactions & can_have_products(factors))
    rate = np.minimum(rates, product_rates)
    p_values = np.minimum(own / (1 - share), through_products / _PRODUCT_SHARE).clip(max=1)
    return Findings(
        factors,
        p_values,
        _q_values(factors, p_values),
        rate,
        tests.signs,
        as_strength(tests.saved, samples),
        products,
    )


def _local_rates(factors: Factors, p_values: np.ndarray, signs: np.ndarray) -> np.ndarray:
    p = p_values[:, *factors.pairs]
    q = q_values(p)
    classes = [
        classes_of(own_q, own_signs, factors.categorical, factors.pairs)
        for own_q, own_signs in zip(q, signs[:, *factors.pairs], strict=True)
    ]
    return _by_pairs(factors, local_rates(p, q, np.array(classes)))


def _worth_holding(samples: Samples, p_values: np.ndarray) -> np.ndarray:
    rows_per_factor = samples.units[: len(p_values), None, None] / len(samples.factors)
    likely = p_values <= (_HELD_PER_ROW * rows_per_factor).clip(max=_MOST_HELD)
    return likely | (_q_values(samples.factors, p_values) <= _HELD_RATE)


def _second_pass(samples: Samples, first: Statistics, lean: Conditioning) -> Statistics:
    """The tests given `lean`, but the `first` for each node that let go of too much.

    Among columns that say much the same, none is needed given the rest, and yet together they are.
    Without them, the node would seem joined to everything that they have in common.
    """
    factors, saved = first.conditioning.factors, first.of_nodes[2]
    each = lean.for_each_imputation(samples)
    was, now = first.conditioning.neighbours, each.neighbours
    changed = (was != now).any(2) | first.conditioning.with_products() | each.with_products()
    second = collect(samples, lean, changed)
    second.of_nodes[:, ~changed] = first.of_nodes[:, ~changed]
    second.deviance[~changed] = first.deviance[~changed]
    expected = (saved * (was & ~now)).sum(2)
    sample, *triples = first.conditioning.products
    for role, factor in enumerate(triples):
        np.add.at(expected, (sample, factors.node[factor]), first.of_products[2, :, role])
    lost = second.deviance - first.deviance + (saved * (now & ~was)).sum(2)
    statistic, freedom = second.of_nodes[:2]
    outside = ~now & factors.candidates
    median = np.maximum(freedom - 2 / 3, 0.455)  # of a χ², near enough
    high = (outside & (statistic > median)).sum((1, 2)) / outside.sum((1, 2)).clip(min=1)
    allowance = np.where(high[:, None] > _INFLATED, _STRICT_ALLOWANCE, _USUAL_ALLOWANCE)
    too_lean = lost > allowance * (expected + _CHANCE_LOSS)
    return replace(second, of_nodes=np.where(too_lean[:, :, None], first.of_nodes, second.of_nodes))


def can_have_products(factors: Factors) -> np.ndarray:
    """(nodes, nodes): the pairs with a continuous end, if there is a Z and two Y."""
    continuous, plain = factors.normal, ~factors.scored
    possible = continuous.sum() >= 2 and factors.levels.any()
    return (continuous[:, None] | continuous) & np.outer(plain, plain) & possible


def _q_values(factors: Factors, p_values: np.ndarray) -> np.ndarray:
    return _by_pairs(factors, q_values(p_values[:, *factors.pairs]))


def _by_pairs(factors: Factors, figures: np.ndarray) -> np.ndarray:
    """`figures` (samples, pairs) as symmetric matrices, with 1 where there is no pair."""
    one, other = factors.pairs
    matrices = np.ones((len(figures), *factors.candidates.shape))
    matrices[:, one, other] = matrices[:, other, one] = figures
    return matrices


def _with_products(
    tests: PairTests, conditioning: Conditioning
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The products with evidence of their own, and the p-values that they give pairs.

    A product then counts for each of its three edges, jointly with the edge's own parameters, at
    Bonferroni's price for all the products that the edge could have had. The last matrix has the
    least q-value of each pair's products.
    """
    factors, sample = conditioning.factors, conditioning.products[0]
    z, y = len(factors.indicators), len(factors.continuous)
    own_p = chdtrc(1, tests.product_squares)
    own_q = np.ones(len(sample))
    for mine in (sample == one for one in np.unique(sample)):
        own_q[mine] = q_values(own_p[mine], z * y * (y - 1) / 2)
    kept = own_q <= _PRODUCT_RATE
    products, squares = conditioning.products[:, kept], tests.product_squares[kept]
    p_values, rates = np.ones((2, *tests.squares.shape))
    moderator, one, other = factors.node[products[1:]]
    per_moderator = (y - 1) * (factors.levels[moderator] - 1)
    for first, second, possible in (
        (one, other, z),
        (moderator, one, per_moderator),
        (moderator, other, per_moderator),
    ):
        joint = chdtrc(2, squares + tests.squares[products[0], first, second])
        # Twice, for the choice between the product alone and with the pair's own parameters.
        priced = 2 * possible * np.minimum(joint, own_p[kept])
        for place in ((products[0], first, second), (products[0], second, first)):
            np.minimum.at(p_values, place, priced)
            np.minimum.at(rates, place, own_q[kept])
    return products, p_values, rates
