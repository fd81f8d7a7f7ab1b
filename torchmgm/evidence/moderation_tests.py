"""Which moderations have evidence of their own, and what they say about their three edges."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, comb

from ..model.factors import Factors
from .constants import TUNED
from .false_discoveries import q_values
from .held import Moderations
from .pair_tests import PairTests
from .pairs import Pairs


class ModerationEvidence(NamedTuple):
    """The moderations that passed, and an entry for each of their edges that has a test."""

    kept: Moderations
    table: np.ndarray
    place: np.ndarray  # among the pairs
    p_values: np.ndarray
    q_values: np.ndarray


def has_products(factors: Factors, interactions: bool) -> bool:
    """Whether the paper's model lets a discrete node moderate two continuous ones."""
    return bool(interactions and factors.normal.sum() >= 2 and factors.levels.any())


def may_be_moderated(pairs: Pairs, interactions: bool, moderators: tuple[int, ...]) -> np.ndarray:
    """(pairs,). `moderators` may moderate any two nodes."""
    factors = pairs.factors
    by_default = pairs.at_each_end(factors.normal).any(0) & ~pairs.at_each_end(factors.scored).any(
        0
    )
    by_name = bool(moderators) and factors.node_count > 2
    return np.asarray((by_default & has_products(factors, interactions)) | by_name)


def _counts(
    factors: Factors, moderators: tuple[int, ...], nodes: np.ndarray, named: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Among `nodes` (a mask), the factors that may moderate, and those that they may moderate."""
    widths = factors.widths * nodes
    moderating = np.where(named, widths[[*moderators]].sum(), widths[factors.levels > 0].sum())
    return moderating, np.where(named, widths.sum() - 1, widths[factors.normal].sum()).clip(min=0)


def weigh_moderations(
    pairs: Pairs, tried: Moderations, tests: PairTests, moderators: tuple[int, ...]
) -> ModerationEvidence:
    """A moderation that passes counts for each of its edges, jointly with the edge's own terms.

    It pays Bonferroni's price for all the moderations that the edge could have had.
    """
    # The two families are judged apart: those of named moderators, and those of the paper's model.
    factors = pairs.factors
    named = np.isin(factors.node[tried.moderator], moderators)
    moderating, partners = _counts(factors, moderators, np.ones(factors.node_count, bool), named)
    idle_moderating, idle_partners = _counts(factors, moderators, ~factors.is_target, named)
    with_a_target = moderating * comb(partners, 2) - idle_moderating * comb(idle_partners, 2)
    own_p = chdtrc(1, tests.moderation_squares)
    own_q = np.ones(len(own_p))
    family = 2 * tried.sample + named
    for members in (np.flatnonzero(family == one) for one in np.unique(family)):
        own_q[members] = q_values(own_p[members], with_a_target[members[0]])

    passed = own_q <= TUNED.clear_rate
    kept, squares = tried.select(passed), tests.moderation_squares[passed]
    moderator, one, other = factors.node[kept.triples]
    place = pairs.place(np.stack([one, moderator, moderator]), np.stack([other, one, other]))
    with_moderator = (partners[passed] - 1) * factors.widths[moderator]
    possible = np.stack([moderating[passed], with_moderator, with_moderator])
    joint = chdtrc(2, squares + tests.squares[kept.sample, place])
    # Twice, for the choice between the product alone and with the pair's own terms.
    priced = 2 * possible * np.minimum(joint, own_p[passed])
    by_edge = np.broadcast_arrays(kept.sample, place, priced, own_q[passed])
    return ModerationEvidence(kept, *(figure[place >= 0] for figure in by_edge))
