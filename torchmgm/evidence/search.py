"""Add to each regression the curves and moderations that it clearly needs, one at a time.

This is forward selection by score tests. What it adds is held when every other term is tested, and
is then tested itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import torch
from scipy.special import chdtri
from torch.nn.functional import pad

from ..common.keys import look_up
from ..model.terms import Expansion, Role
from .constants import TUNED
from .fitter import Fitter
from .guards import TermTests, by_field, on_host
from .held import Held, Mask, Moderations
from .node_fits import NodeFits
from .node_tests import add_steps, square_of, squared_z_scores, test_outside

_MANY_TERMS = 400  # from which a rough look at all nodes is cheaper than their tests
# Of a statistic, by that look. So a quarter of a term may be explained already.
_UNDERSTATEMENT = 1.3


@dataclass(frozen=True)
class Search:
    """What to look for besides straight terms."""

    kinds: tuple[type[Expansion], ...] = ()
    moderators: tuple[int, ...] = ()  # nodes that may moderate any pair


def forward_search(
    held: Held,
    wanted: Mask,
    additions: Callable[[Held, Mask], np.ndarray],
    rounds: int | None = None,
) -> Held:
    """Add the places (3, terms) that `additions` gives, until no node gains one."""
    for _ in range(TUNED.most_rounds if rounds is None else rounds):
        table, node, term = additions(held, wanted)
        if not len(term):
            break
        held = held.with_terms(table, node, term)
        wanted = np.zeros((held.samples, held.terms.nodes), bool)
        wanted[table, node] = True
    return held


def add_best_terms(
    fitter: Fitter, held: Held, terms: np.ndarray, level: float, rounds: int | None = None
) -> Held:
    """`held`, with those of `terms` that pass `level` when the best is taken first."""

    def best(held: Held, wanted: Mask) -> np.ndarray:
        found = test_outside(fitter, held, terms, wanted, level)
        found = found.select(found.squares > square_of(level))
        return found.best(found.squares).places

    return forward_search(held, True, best, rounds)


def chance_level(candidates: np.ndarray | int) -> np.ndarray:
    """The level at which a search among so many candidates adds few by chance."""
    return np.minimum(TUNED.chance_additions / np.maximum(candidates, 1), TUNED.loosest_level)


def add_expansions(fitter: Fitter, held: Held, wanted: Mask = True) -> Held:
    """`held`, with the searched terms that the `wanted` (tables, nodes) need, and their lines."""
    terms, factors = held.terms, held.terms.factors
    searched = terms.with_role(Role.SEARCHED)
    if not len(searched):
        return held
    targets = int(factors.is_target.sum())
    by_variable = np.bincount(terms.variable[searched], minlength=len(factors.columns))
    place, barred = factors.rules.barred_from(np.arange(terms.nodes))
    allowed = len(searched) - np.bincount(place, by_variable[barred])

    def best_curves(held: Held, going: Mask) -> np.ndarray:
        # A curve is likelier where there is a line already, so the two classes are priced apart.
        table, node, other = held.neighbours
        with_line = np.full((held.samples, terms.nodes), by_variable[terms.nodes :].sum())
        np.add.at(with_line, (table, node), by_variable[other])
        candidates = np.stack([allowed - with_line, with_line])
        levels = chance_level(targets * candidates)
        loosest = levels[(candidates > 0) & factors.is_target].max(initial=1e-9)
        going = _may_need(fitter, held, going, levels)
        found = test_outside(fitter, held, searched, going, loosest, guarded=False)
        has_line = held.holds(found.table, found.node, terms.variable[found.term])
        found = found.select(
            found.squares > square_of(levels[has_line.astype(int), found.table, found.node])
        )
        return found.best(found.squares).places

    numbers = np.broadcast_to(wanted, (held.samples, terms.nodes)) & (factors.levels == 0)
    held = held.with_terms(
        *_best_predictors_that_curve(fitter, numbers, float(chance_level(targets * len(searched))))
    )
    return forward_search(held, wanted, best_curves)


def _may_need(fitter: Fitter, held: Held, wanted: Mask, levels: np.ndarray) -> Mask:
    """Those of the `wanted` with a searched term near its level, given what is `held`.

    `levels` (2, tables, nodes) are for the terms without a line, and with one. Among very many
    terms most nodes have none, which one product of their residuals with all columns shows.
    """
    samples, terms, factors = fitter.samples, held.terms, held.terms.factors
    searched = terms.with_role(Role.SEARCHED)
    first, widths = terms.right[terms.start[searched]], terms.probed[searched]
    in_a_row = np.ptp(widths) == 0 and (np.diff(first) == widths[0]).all()
    if len(searched) < _MANY_TERMS or not in_a_row or samples.observed is not None:
        return wanted
    span = slice(first[0], first[-1] + widths[0])
    least = chdtri(widths[0], levels) / _UNDERSTATEMENT
    term_of = np.full(len(factors.columns), len(searched))
    term_of[terms.variable[searched]] = np.arange(len(searched))

    def read(fits: NodeFits) -> tuple[torch.Tensor]:
        bucket = fits.bucket
        scores = fits.times(fits.weighted_residual, fits.all_values[:, span]).square_()
        explained = scores.view(len(scores), len(searched), -1) @ scores.new_ones(int(widths[0]))
        explained = pad(explained, (0, 1))  # for the variables that have no such term
        explained.scatter_(1, samples.upload(term_of[bucket.node, None]), 0)
        lines = term_of[factors.column.take(bucket.layout.right, mode="clip")]
        best = torch.stack(
            [explained.amax(1), explained.gather(1, samples.upload(lines)).amax(1)], 1
        )
        # A term's columns are orthonormal. This is the deviance, if nothing that is held explains
        # them.
        shares = best / (fits.size * fits.residual_squares)
        return (-fits.size * (-shares.clamp(max=1 - 1e-6)).log1p(),)

    near = np.broadcast_to(wanted, levels.shape[1:]) & (factors.levels > 0)  # too rough for those
    numbers = np.broadcast_to(wanted, near.shape) & ~near

    def look(nodes: np.ndarray) -> None:
        for bucket, (best,) in fitter.fit(
            held, numbers, read, nodes=nodes, outside=len(searched) // 4
        ):
            near[bucket.sample, bucket.node] = (least[:, bucket.sample, bucket.node] < best.T).any(
                0
            )

    fitter.in_blocks(numbers, len(searched), look)
    return near


def _best_predictors_that_curve(fitter: Fitter, wanted: np.ndarray, level: float) -> np.ndarray:
    """The places of the curves that are a number's best single predictor.

    Outcomes of one curve stand in for it so well that, given several of them, it might never pass.
    """
    terms = fitter.samples.terms
    nothing = Held.only_known(terms, len(wanted))
    wanted = wanted & _may_need(fitter, nothing, wanted, np.full((2, *wanted.shape), level))
    curves = test_outside(
        fitter, nothing, terms.with_role(Role.SEARCHED), wanted, level, guarded=False
    )
    curves = curves.select(curves.squares > square_of(level))
    has_curve = np.zeros_like(wanted)
    has_curve[curves.table, curves.node] = True
    lines = test_outside(
        fitter, nothing, terms.with_role(Role.TESTED), has_curve, level, guarded=False
    )
    best_line = np.zeros(wanted.shape)
    np.maximum.at(best_line, (lines.table, lines.node), lines.explained)

    keys = nothing.key(*lines.places)
    own_line = nothing.key(curves.table, curves.node, terms.variable[curves.term])
    together = curves.explained + look_up(
        np.sort(keys), lines.explained[np.argsort(keys)], own_line
    )
    better = together > best_line[curves.table, curves.node]
    return curves.select(better).best(together[better]).places


def add_moderations(fitter: Fitter, held: Held, moderators: tuple[int, ...]) -> Held:
    """`held`, with a trial for each product of a moderator that a residual follows."""
    samples, factors = fitter.samples, fitter.samples.factors
    moderating = np.flatnonzero(np.isin(factors.node, moderators))
    if not len(moderating):
        return held
    each, products = held.for_each_imputation(samples), len(moderating) * len(factors)

    def read(fits: NodeFits) -> tuple[np.ndarray]:
        return (
            np.stack([on_host(_test_products(fits, factor)) for factor in moderating.tolist()], 1),
        )

    def propose(nodes: np.ndarray) -> Moderations:
        found = np.zeros((len(samples), len(nodes), len(moderating), len(factors), 4), np.float32)
        for bucket, (tests,) in fitter.fit(each, True, read, nodes=nodes, outside=products):
            add_steps(found, (bucket.sample, nodes.searchsorted(bucket.node)), tests)
        squares = squared_z_scores(samples, by_field(found))
        # A product makes three edges. Factors of no node are in none.
        moderator_node, allowed = factors.node[moderating], factors.allowed(nodes)
        squares *= allowed[:, moderator_node, None] & allowed[:, None, factors.node]
        squares *= factors.allowed(moderator_node)[:, factors.node] & (factors.node >= 0)
        least = np.sort(squares, axis=3)[..., -min(TUNED.most_trials, len(factors)), None]
        sample, row, moderator, other = np.nonzero(
            (squares >= least) & (squares > square_of(TUNED.clear_level))
        )
        # A node of several levels has a moderation for each of its indicators.
        columns, owner = held.terms.columns_of(nodes[row])
        pair = np.sort([held.terms.right[columns], other[owner]], axis=0)
        return Moderations(sample[owner], moderating[moderator[owner]], *pair)

    return replace(
        held,
        moderations=reduce(
            Moderations.union, fitter.in_blocks(True, products, propose), held.moderations
        ),
    )


def _test_products(fits: NodeFits, moderator: int) -> TermTests[torch.Tensor]:
    """(problems, factors): score tests of the products of `moderator` with each factor.

    What is held is not projected out, which only makes them cautious.
    """
    samples = fits.samples
    means = samples.tensors.means
    values = fits.all_values[:, : means.shape[1]]
    first = int(fits.bucket.sample[0])
    centred = values - means[first : first + len(values), :, None]
    own = fits.factor_values(torch.full_like(fits.sample, moderator)[:, None])
    own = own - means[fits.sample, moderator][:, None, None]
    scores = fits.times(own * fits.weight * fits.residual, centred)[:, 0]
    by_model = (fits.residual_squares / fits.size)[..., None] if fits.linear else fits.variance
    variances = torch.cat([by_model.expand_as(own), fits.residual.square()], 1)
    variance = fits.times(variances * (own * fits.weight).square(), centred.square()).amax(1)
    statistic = scores.square() / variance.clamp(min=1e-12)
    return TermTests(statistic, torch.ones_like(statistic), statistic, scores)
