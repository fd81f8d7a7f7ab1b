"""One test for every pair of nodes given the rest, from the regressions at its two ends."""

from typing import NamedTuple

import numpy as np

from ..model.factors import Factors
from ..model.terms import Role
from .guards import TermTests
from .node_tests import NodeTests, over_tables, square_of, squared_z_scores, tests_at, two_sided
from .samples import Samples

CLEAR_LEVEL = 0.001  # a searched term counts for its edge, and names its shape, from this p-value


class PairTests(NamedTuple):
    """Matrices are (tables, nodes, nodes), and symmetric."""

    squares: np.ndarray  # squared z-scores of the straight terms
    curve_p_values: np.ndarray  # the least of the pair's clear searched terms, or else 1
    deviance: np.ndarray  # that its straight and clear terms save, beyond chance
    signs: np.ndarray  # of the straight terms, and 0 where a node has three levels or more
    clear: np.ndarray  # (tables, nodes, terms): the searched terms that have evidence of their own
    moderation_squares: np.ndarray  # (moderations,)


def test_pairs(samples: Samples, found: NodeTests) -> PairTests:
    """Join each pair's tests in its two regressions, and each moderation's in two of its three."""
    terms, nodes = found.held.terms, found.held.terms.responses
    of_terms = found.of_terms
    straight = TermTests(*(field[:, :, :nodes] for field in of_terms))
    squares = squared_z_scores(samples, straight)
    deviance, degrees, slope = (
        over_tables(samples, x) for x in (straight.deviance, straight.degrees, straight.slope)
    )
    saved = less_chance(deviance, degrees)

    # The searched terms that are held, as (table, node, term), and those of them that are clear.
    searched = found.held.chosen[: samples.tables] & (terms.role == Role.SEARCHED)
    table, node, term = np.nonzero(searched)
    own = tests_at(samples, of_terms, table, node, term)
    own_squares = squared_z_scores(samples, own)[0]
    clear = np.zeros_like(searched)
    clear[table, node, term] = is_clear = own_squares >= square_of(CLEAR_LEVEL)
    counted = is_clear & (terms.variable[term] < nodes)
    directed = table[counted], node[counted], terms.variable[term[counted]]
    curve_p_values = np.ones_like(squares)
    np.minimum.at(curve_p_values, directed, two_sided(own_squares[counted]))
    by_curve = less_chance(own.deviance.mean(0), own.degrees.mean(0))[counted]
    rows = samples.sizes[directed[0]]
    linear = samples.factors.levels[directed[1]] == 0
    # The shares of the residual that a line and a curve explain add up, and so do log-likelihoods.
    shares = np.expm1(saved[directed] / rows) + np.expm1(by_curve / rows)
    saved[directed] = np.where(linear, rows * np.log1p(shares), saved[directed] + by_curve)
    curved = curve_p_values < 1

    ordered = samples.factors.levels <= 2
    votes = np.sign(slope) * squares
    by_end = TermTests(
        *(
            field[1:].reshape(2, len(samples) if samples.imputed else 1, -1).swapaxes(0, 1)
            for field in found.of_moderations
        )
    )
    return PairTests(
        squares=_joined(squares, found.held.curved[: samples.tables], samples.factors),
        curve_p_values=np.minimum(curve_p_values, curve_p_values.swapaxes(1, 2)),
        deviance=at_measuring_end(saved, samples.factors, curved),
        signs=np.sign(votes + votes.swapaxes(1, 2)).astype(np.int8) * np.outer(ordered, ordered),
        clear=clear,
        # A group with more spread in one variable changes one slope. A moderation changes both.
        moderation_squares=squared_z_scores(samples, by_end)[0].min(0),
    )


def _joined(squares: np.ndarray, curved: np.ndarray, factors: Factors) -> np.ndarray:
    """The mean of a pair's two statistics, but at most that of an end that is more to be trusted.

    Near a curve, one of the two regressions may be wrong. The test at the other end still holds,
    as in Shah and Peters' generalised covariance measure (2020). A node that others curve with
    may have no additive mean given them: a U has one in one direction only. And a number that has
    found its curve is more likely right than a neighbour, which may have missed the same curve.
    """
    mean = (squares + squares.swapaxes(1, 2)) / 2
    has_curve = curved.any(2) & (factors.levels == 0)
    limit = np.where(curved.any(1, keepdims=True) | has_curve[:, :, None], squares, np.inf)
    return np.minimum(mean, np.minimum(limit, limit.swapaxes(1, 2)))


def less_chance(deviance: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """`deviance`, less the one unit that each degree of freedom past the first saves by chance."""
    degrees = degrees.clip(min=1)
    return np.maximum(deviance - (degrees - 1), deviance / degrees)


def measuring_shares(factors: Factors) -> np.ndarray:
    """(nodes, nodes): the share of a pair's strength that the first node's regression gives.

    A number goes first. Once other columns settle a class, nothing more can be learnt of it,
    however strong the relation, but a number's residual can always shrink further. Of two discrete
    nodes, that of fewer levels has the likelihood that is most nearly right.
    """
    levels = factors.levels
    return (levels[:, None] < levels) + (levels[:, None] == levels) / 2


def at_measuring_end(directed: np.ndarray, factors: Factors, curved: np.ndarray) -> np.ndarray:
    """A symmetric matrix, from what each node's regression says of each other node.

    An end that is `curved` counts if it says more, since the other end may see nothing.
    """
    shares = directed * measuring_shares(factors)
    by_curves = np.where(curved, directed, 0)
    return np.maximum(
        shares + shares.swapaxes(1, 2), np.maximum(by_curves, by_curves.swapaxes(1, 2))
    )
