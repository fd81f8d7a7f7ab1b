"""Which moderations have evidence of their own, and what they say about their three edges."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..model.factors import Factors
from .false_discoveries import q_values
from .held import Moderations
from .pair_tests import PairTests

_RATE = 0.1  # the false discovery rate among all moderations that there could have been


class ModerationEvidence(NamedTuple):
    """Matrices are (tables, nodes, nodes), with 1 for a pair that is in no moderation."""

    kept: Moderations
    p_values: np.ndarray
    q_values: np.ndarray  # the least of the pair's moderations


def may_be_moderated(
    factors: Factors, interactions: bool, moderators: tuple[int, ...]
) -> np.ndarray:
    """(nodes, nodes): the pairs that could be in a moderation.

    With `interactions`, a discrete node may moderate two continuous ones. `moderators` may moderate
    any two nodes.
    """
    continuous, plain = factors.normal, ~factors.scored
    possible = interactions and continuous.sum() >= 2 and factors.levels.any()
    by_default = (continuous[:, None] | continuous) & np.outer(plain, plain) & possible
    return by_default | (bool(moderators) and len(factors.variables) > 2)


def weigh_moderations(
    factors: Factors, tried: Moderations, tests: PairTests, moderators: tuple[int, ...]
) -> ModerationEvidence:
    """A moderation that passes counts for each of its edges, jointly with the edge's own terms.

    It pays Bonferroni's price for all the moderations that the edge could have had.
    """
    # The two families are judged apart: those of named moderators, and those of the paper's model.
    named = np.isin(factors.node[tried.moderator], moderators)
    moderating = np.where(named, factors.widths[[*moderators]].sum(), len(factors.indicators))
    partners = np.where(named, factors.widths.sum() - 1, len(factors.continuous))
    own_p = chdtrc(1, tests.moderation_squares)
    own_q = np.ones(len(own_p))
    family = 2 * tried.sample + named
    for members in (np.flatnonzero(family == one) for one in np.unique(family)):
        possible = moderating[members[0]] * partners[members[0]] * (partners[members[0]] - 1) / 2
        own_q[members] = q_values(own_p[members], possible)

    passed = own_q <= _RATE
    kept, squares = tried.select(passed), tests.moderation_squares[passed]
    p_values, rates = np.ones((2, *tests.squares.shape))
    moderator, one, other = factors.node[kept.triples]
    with_moderator = (partners[passed] - 1) * factors.widths[moderator]
    for first, second, possible in (
        (one, other, moderating[passed]),
        (moderator, one, with_moderator),
        (moderator, other, with_moderator),
    ):
        joint = chdtrc(2, squares + tests.squares[kept.sample, first, second])
        # Twice, for the choice between the product alone and with the pair's own terms.
        priced = 2 * possible * np.minimum(joint, own_p[passed])
        for place in ((kept.sample, first, second), (kept.sample, second, first)):
            np.minimum.at(p_values, place, priced)
            np.minimum.at(rates, place, own_q[passed])
    return ModerationEvidence(kept, p_values, rates)
