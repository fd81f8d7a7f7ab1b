"""One test for every pair of nodes given the rest, from the regressions at its two ends."""

from typing import NamedTuple

import numpy as np

from .constants import TUNED
from .guards import by_field
from .held import Held
from .node_tests import (
    NodeTests,
    Tests,
    by_table,
    over_tables,
    square_of,
    squared_z_scores,
    two_sided,
)
from .pairs import Pairs
from .samples import Samples


class PairTests(NamedTuple):
    """Figures are (tables, pairs)."""

    squares: np.ndarray  # squared z-scores of the straight terms
    curve_p_values: np.ndarray  # the least of the pair's clear searched terms, or else 1
    deviance: np.ndarray  # that its straight and clear terms save, beyond chance
    signs: np.ndarray  # of the straight terms, and 0 where a node has three levels or more
    clear: np.ndarray  # (held searched terms,): those that have evidence of their own
    moderation_squares: np.ndarray  # (moderations,)


class _Curves(NamedTuple):
    """The searched terms that have evidence of their own."""

    places: np.ndarray  # (3, curves): the table, the node and the other node
    p_values: np.ndarray
    saved: np.ndarray  # deviance, beyond chance


def test_pairs(samples: Samples, found: NodeTests) -> PairTests:
    """Join each pair's tests in its two regressions, and each moderation's in two of its three."""
    searched = by_table(samples, found.of_searched)
    searched_squares = squared_z_scores(samples, searched)[0]
    clear = searched_squares >= square_of(TUNED.clear_level)
    saved = less_chance(searched.deviance.mean(0), searched.degrees.mean(0))
    held = found.held
    table, node, term = held.searched[:, : len(clear)]
    other = held.terms.variable[term]
    counted = clear & (other < held.terms.nodes)
    places = np.stack([table, node, other])[:, counted]
    curves = _Curves(places, two_sided(searched_squares[counted]), saved[counted])

    def join(pairs: Pairs, span: slice) -> tuple[np.ndarray, ...]:
        return _join_ends(samples, held, pairs, by_field(found.of_pairs[:, :, span]), curves)

    squares, curve_p_values, deviance, signs = found.pairs.in_pieces(join)
    return PairTests(
        squares, curve_p_values, deviance, signs, clear, _moderation_squares(samples, found)
    )


def _join_ends(
    samples: Samples, held: Held, pairs: Pairs, lines: Tests, curves: _Curves
) -> tuple[np.ndarray, ...]:
    """The first four fields of `PairTests`."""
    factors, squares = samples.factors, squared_z_scores(samples, lines)
    saved = less_chance(over_tables(samples, lines.deviance), over_tables(samples, lines.degrees))

    place = pairs.place(curves.places[1], curves.places[2])
    listed = place >= 0
    (table, node, other), place = curves.places[:, listed], place[listed]
    curve_p_values = np.ones((samples.tables, len(pairs)))
    np.minimum.at(curve_p_values, (table, place), curves.p_values[listed])

    # The shares of the residual that a line and a curve explain add up, and so do log-likelihoods.
    end, rows = (table, (node > other).astype(int), place), samples.sizes[table]
    by_curve = curves.saved[listed]
    shares = np.expm1(saved[end] / rows) + np.expm1(by_curve / rows)
    saved[end] = np.where(factors.levels[node] == 0, rows * np.log1p(shares), saved[end] + by_curve)
    deviance = at_measuring_end(saved, pairs, pairs.at_ends(curves.places, samples.tables))

    votes = np.copysign(squares, over_tables(samples, lines.slope), dtype=np.float32).sum(1)
    signs = np.sign(votes).astype(np.int8) * pairs.at_each_end(factors.levels <= 2).all(0)
    return _joined(squares, pairs, held), curve_p_values, deviance, signs


def _joined(squares: np.ndarray, pairs: Pairs, held: Held) -> np.ndarray:
    """The mean of a pair's statistics, but at most that of an end that is more to be trusted.

    Near a curve, one of the two regressions may be wrong. The test at the other end still holds,
    as in Shah and Peters' generalised covariance measure (2020). A node that others curve with
    may have no additive mean given them: a U has one in one direction only. And a number that has
    found its curve is more likely right than a neighbour, which may have missed the same curve.
    """
    joined = squares.sum(1) / pairs.fitted.sum(0, dtype=np.int8)
    table, node, other = held.curves[:, held.curves[0] < len(squares)]
    if not len(table):
        return joined
    has_curve, is_curved_with = np.zeros((2, len(squares), held.terms.nodes), bool)
    has_curve[table, node], is_curved_with[table, other] = pairs.factors.levels[node] == 0, True
    trusted = (
        pairs.at_each_end(has_curve) | pairs.at_each_end(is_curved_with)[:, ::-1]
    ) & pairs.fitted
    return np.minimum(joined, np.where(trusted, squares, np.inf).min(1))


def _moderation_squares(samples: Samples, found: NodeTests) -> np.ndarray:
    """A group with more spread in one variable changes one slope. A moderation changes both."""
    squares = np.stack(
        [squared_z_scores(samples, by_table(samples, own))[0] for own in found.of_moderations]
    )
    fitted = found.held.entries.of_moderations[:, : squares.shape[1]] >= 0
    fitted[0] &= ~fitted[1:].any(0)  # the moderator's counts only if it is the only target
    return np.where(fitted, squares, np.inf).min(0)


def less_chance(deviance: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """`deviance`, less the one unit that each degree of freedom past the first saves by chance."""
    degrees = degrees.clip(min=1)
    return np.maximum(deviance - (degrees - 1), deviance / degrees)


def measuring_shares(pairs: Pairs) -> np.ndarray:
    """(2, pairs): the share of a pair's strength that the regression at each end gives.

    A number goes first. Once other columns settle a class, nothing more can be learnt of it,
    however strong the relation, but a number's residual can always shrink further. Of two discrete
    nodes, that of fewer levels has the likelihood that is most nearly right.
    """
    factors = pairs.factors
    own = np.where(factors.is_target, factors.levels, np.inf).astype(np.float32).take(pairs.ends)
    return (1 + np.sign(own[::-1] - own)) / 2


def at_measuring_end(by_end: np.ndarray, pairs: Pairs, curved: np.ndarray) -> np.ndarray:
    """(tables, pairs), from what the regression at each end says.

    An end that is `curved` counts if it says more, since the other end may see nothing.
    """
    measured = (by_end * measuring_shares(pairs)).sum(1, dtype=float)
    table, end, place = np.unravel_index(np.flatnonzero(curved), curved.shape)
    np.maximum.at(measured, (table, place), by_end[table, end, place])
    return measured
