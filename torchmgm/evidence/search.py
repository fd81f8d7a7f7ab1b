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
from .held import Held, Moderations
from .node_fits import NodeFits
from .node_tests import add_steps, square_of, squared_z_scores, test_outside, two_sided, zero_tests

_FALSE_ADDITIONS = 0.02  # that a node may expect among its neighbours, and again among the rest
_LOOSEST_LEVEL = 0.005  # however few the candidates
_MOST_ROUNDS = 8  # a node with more curves than this has the clearest of them
_MODERATION_LEVEL = 0.001  # for a trial. The trial itself is stricter.
_MOST_TRIALS = 10  # for each node and moderator


@dataclass(frozen=True)
class Search:
    """What to look for besides straight terms."""

    kinds: tuple[type[Expansion], ...] = ()
    moderators: tuple[int, ...] = ()  # nodes that may moderate any pair


def add_expansions(fitter: Fitter, held: Held, wanted: np.ndarray | bool = True) -> Held:
    """`held`, with the searched terms that the `wanted` (tables, nodes) need, and their lines."""
    terms = held.terms
    searched = terms.with_role(Role.SEARCHED)
    going = np.broadcast_to(wanted, held.chosen.shape[:2]) & bool(len(searched))
    allowed, lines = terms.allowed[:, searched], terms.variable[searched]
    for _ in range(_MOST_ROUNDS):
        if not going.any():
            break
        squares = test_outside(fitter, held, searched, going, _LOOSEST_LEVEL)
        # A curve is likelier where there is a line already, so the two classes are priced apart.
        has_line = allowed & (held.chosen | (terms.role == Role.HELD))[:, :, lines]
        with_line = has_line.sum(2)
        sample, node, place = np.nonzero(squares > square_of(_LOOSEST_LEVEL))
        rivals = np.where(
            has_line[sample, node, place],
            with_line[sample, node],
            allowed.sum(1)[node] - with_line[sample, node],
        )
        passes = two_sided(squares[sample, node, place]) * rivals <= _FALSE_ADDITIONS
        passing = np.zeros_like(squares)
        passing[sample, node, place] = squares[sample, node, place] * passes
        going = passing.any(2)
        best, chosen = passing.argmax(2)[going], held.chosen.copy()
        chosen[*np.nonzero(going), searched[best]] = chosen[*np.nonzero(going), lines[best]] = True
        held = replace(held, chosen=chosen)
    return held


def add_moderations(fitter: Fitter, held: Held, moderators: tuple[int, ...]) -> Held:
    """`held`, with a trial for each product of a moderator that its regression's residual follows."""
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
