"""Add to each regression the curves and moderations that it clearly needs, one at a time.

This is forward selection by score tests. What it adds is held when every other term is tested, and
is then tested itself.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch

from ..model.terms import Expansion, Role
from .fitter import Fitter
from .guards import TermTests, on_host
from .held import Held, Mask, Moderations
from .node_fits import NodeFits
from .node_tests import add_steps, square_of, squared_z_scores, test_outside, zero_tests

_FALSE_ADDITIONS = 0.2  # that a table may expect beside lines that are held, and again elsewhere
_LOOSEST_LEVEL = 0.005  # however few the candidates
_MOST_ROUNDS = 8  # a node with more curves than this has the clearest of them
_MODERATION_LEVEL = 0.001  # for a trial. The trial itself is stricter.
_MOST_TRIALS = 10  # for each node and moderator


@dataclass(frozen=True)
class Search:
    """What to look for besides straight terms."""

    kinds: tuple[type[Expansion], ...] = ()
    moderators: tuple[int, ...] = ()  # nodes that may moderate any pair


def add_expansions(fitter: Fitter, held: Held, wanted: Mask = True) -> Held:
    """`held`, with the searched terms that the `wanted` (tables, nodes) need, and their lines."""
    terms = held.terms
    searched = terms.with_role(Role.SEARCHED)
    if not len(searched):
        return held
    going = np.broadcast_to(wanted, held.chosen.shape[:2])
    held = _with_best_predictors(fitter, held, going & (terms.factors.levels == 0))
    allowed, lines = terms.allowed[:, searched], terms.variable[searched]
    for _ in range(_MOST_ROUNDS):
        # A curve is likelier where there is a line already, so the two classes are priced apart.
        has_line = allowed & (held.chosen | (terms.role == Role.HELD))[:, :, lines]
        with_line = has_line.sum(2, keepdims=True)
        without_line = allowed.sum(1, keepdims=True) - with_line
        levels = _level(terms.responses * with_line), _level(terms.responses * without_line)
        loosest = max(
            levels[0][with_line > 0].max(initial=0), levels[1][without_line > 0].max(initial=1e-9)
        )
        squares = test_outside(fitter, held, searched, going, loosest, guarded=False).squares
        squares *= squares > np.where(has_line, *(square_of(x).astype(np.float32) for x in levels))
        going = squares.max(2) > 0
        if not going.any():
            break
        held = _with_terms(held, going, searched[squares.argmax(2)])
    return held


def _level(candidates: np.ndarray | int) -> np.ndarray:
    return np.minimum(_FALSE_ADDITIONS / np.maximum(candidates, 1), _LOOSEST_LEVEL)


def _with_terms(held: Held, nodes: np.ndarray, terms: np.ndarray) -> Held:
    """With each of `nodes` (tables, nodes) holding its own of `terms`, and that one's line."""
    chosen, places = held.chosen.copy(), np.nonzero(nodes)
    chosen[*places, terms[nodes]] = chosen[*places, held.terms.variable[terms[nodes]]] = True
    return replace(held, chosen=chosen)


def _with_best_predictors(fitter: Fitter, held: Held, wanted: np.ndarray) -> Held:
    """Where a number's best single predictor is a curved one, with that curve.

    Outcomes of one curve stand in for it so well that, given several of them, it might never pass.
    """
    terms, nothing = held.terms, Held.nothing(held.terms, len(held.chosen))
    searched, tested = terms.with_role(Role.SEARCHED), terms.with_role(Role.TESTED)
    level = float(_level(terms.responses * len(searched)))
    curves = test_outside(fitter, nothing, searched, wanted, level, guarded=False)
    by_curve = curves.explained * (curves.squares > square_of(level))
    if not by_curve.any():
        return held
    by_line = np.zeros(held.chosen.shape, np.float32)
    by_line[:, :, tested] = test_outside(
        fitter, nothing, tested, by_curve.any(2), level, guarded=False
    ).explained
    together = np.where(by_curve > 0, by_curve + by_line[:, :, terms.variable[searched]], 0)
    return _with_terms(held, together.max(2) > by_line.max(2), searched[together.argmax(2)])


def add_moderations(fitter: Fitter, held: Held, moderators: tuple[int, ...]) -> Held:
    """`held`, with a trial for each product of a moderator that a residual follows."""
    samples, factors = fitter.samples, fitter.samples.factors
    moderating = np.flatnonzero(np.isin(factors.node, moderators))
    if not len(moderating):
        return held

    def read(fits: NodeFits) -> TermTests[np.ndarray]:
        by_moderator = [_test_products(fits, factor) for factor in moderating.tolist()]
        return on_host(TermTests(*(torch.cat(x, 1) for x in zip(*by_moderator, strict=True))))

    found = zero_tests(len(samples), held.terms.responses, len(moderating) * len(factors))
    for bucket, tests in fitter.fit(held.for_each_imputation(samples), True, read):
        add_steps(found, bucket, tests, np.arange(tests.statistic.shape[1]))
    squares = squared_z_scores(samples, found).reshape(*held.chosen.shape[:2], len(moderating), -1)
    may_join = np.pad(factors.candidates, (0, 1))  # factors of no node are in no product
    moderator_node, nodes = factors.node[moderating], slice(held.terms.responses)
    squares *= may_join[nodes, moderator_node, None] & may_join[nodes, None, factors.node]
    squares *= may_join[moderator_node][:, factors.node]
    least = np.sort(squares, axis=3)[..., -min(_MOST_TRIALS, len(factors)), None]
    sample, node, moderator, other = np.nonzero(
        (squares >= least) & (squares > square_of(_MODERATION_LEVEL))
    )
    # A node of several levels has a moderation for each of its indicators.
    columns, owner = held.terms.columns_of(node)
    pair = np.sort([held.terms.right[columns], other[owner]], axis=0)
    proposed = Moderations(sample[owner], moderating[moderator[owner]], *pair)
    return replace(held, moderations=held.moderations.union(proposed))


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
