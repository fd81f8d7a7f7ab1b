"""Whether two neighbours rise together, from each one's regression on its own neighbours."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..common.keys import ends_of, find, pair_keys
from ..model.coefficients import Coefficients
from .equations import GRID, Equations, grid_rows
from .samples import Samples

_CENTRAL = (GRID > 0.03) & (GRID < 0.97)  # further out, a curve is mostly noise
# A curve is monotone unless it goes back by this share of its way forward. The flat part of a
# threshold or a ceiling wavers by less.
_TURN = 0.25


def edge_signs(samples: Samples, equations: list[Equations], edges: np.ndarray) -> np.ndarray:
    """+1, −1, or 0 for no sign, for each of `edges`, which are keys.

    An edge has none if a node has three unordered levels, if its curve turns, or if a moderator
    reverses it: at any level, or within a deviation of its mean.
    """
    if not equations:
        return np.zeros(len(edges), np.int8)
    factors, (terms, squares) = samples.factors, _coefficients(samples, equations)
    ends = _Ends(samples, edges)
    slopes, votes = np.zeros((2, 2 * len(edges) + 1))
    straight = (terms.left == 0) & (terms.right < len(factors))
    np.add.at(slopes, ends.of(terms, terms.right), terms.value * straight)
    np.add.at(votes, ends.of(terms, terms.right), squares * (terms.left == 0))

    curves = terms.select(terms.right >= len(factors))
    curves = curves.select(ends.of(curves, curves.right) >= 0)
    curved, profiles = _profiles(samples, curves, ends.of(curves, curves.right), slopes)
    rise = (profiles - np.minimum.accumulate(profiles, axis=1)).max(1)
    fall = (np.maximum.accumulate(profiles, axis=1) - profiles).max(1)
    directions, turns = np.sign(slopes), _reversed(ends, terms.select(terms.left > 0), slopes)
    directions[curved] = np.sign(rise - fall)
    turns[curved] |= np.minimum(rise, fall) > _TURN * np.maximum(rise, fall)

    ordered = (factors.levels[ends_of(edges, factors.node_count)] <= 2).all(0)
    signed = ordered & ~turns[:-1].reshape(-1, 2).any(1)
    return np.sign((directions * votes)[:-1].reshape(-1, 2).sum(1)).astype(np.int8) * signed


class _Ends(NamedTuple):
    """Numbers the two ends of each of `edges`."""

    samples: Samples
    edges: np.ndarray

    def of(self, terms: Coefficients, factor: np.ndarray) -> np.ndarray:
        """The end at which each of `terms` bears on the edge to the node of its `factor`, or -1."""
        nodes = self.samples.terms.nodes
        node = self.samples.factors.node[terms.response]
        other = self.samples.terms.variable_of_factor[factor]
        edge = find(self.edges, pair_keys(node, other, nodes, terms.fit))
        return np.where((edge >= 0) & (other < nodes), 2 * edge + (node > other), -1)


def _coefficients(samples: Samples, equations: list[Equations]) -> tuple[Coefficients, np.ndarray]:
    """All but the intercepts, and their squared z-scores. Imputations add up to their mean."""
    parts, squares = [], []
    copies = len(samples) // samples.tables
    for some in equations:
        row, place = np.nonzero(some.right)
        value = some.value[row, place].astype(float)
        table, sides = some.sample[row] // copies, (some.left[row, place], some.right[row, place])
        parts.append(Coefficients(table, some.factor[row], *sides, value / copies))
        squares.append(np.square(value) / some.covariance[row, place, place].clip(min=1e-30))
    return Coefficients.join(parts), np.concatenate(squares)


def _profiles(
    samples: Samples, curves: Coefficients, end: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ends that have `curves`, and their lines and curves together over the grid."""
    terms = samples.terms
    places, first, profile = np.unique(end, return_index=True, return_inverse=True)
    table = curves.fit[first]
    lines = terms.right[terms.start[terms.variable_of_factor[curves.right[first]]]]
    rows = np.zeros((len(places), _CENTRAL.sum()), int)
    for sample in np.unique(table):
        own, of_line = np.unique(lines[table == sample], return_inverse=True)
        rows[table == sample] = grid_rows(samples, sample, own)[of_line][:, _CENTRAL]
    profiles = slopes[places][:, None] * samples.values[table[:, None], lines[:, None], rows]
    starts = np.ravel_multi_index((curves.fit, curves.right, 0), samples.values.shape)
    columns = samples.values.take(starts[:, None] + rows[profile])
    entries = curves.value, (profile, np.arange(len(profile)))
    profiles += csr_array(entries, (len(places), len(profile))) @ columns
    return places, profiles


def _reversed(ends: _Ends, products: Coefficients, slopes: np.ndarray) -> np.ndarray:
    """Where `products` can take the mean `slopes` past 0."""
    samples, factors = ends.samples, ends.samples.factors
    low, high = slopes.copy(), slopes.copy()
    for own, moderator in ((products.left, products.right), (products.right, products.left)):
        mean, levelled = samples.means[products.fit, moderator], factors.code[moderator] > 0
        shifts = products.value * np.where(levelled, [-mean, 1 - mean], [[-1], [1]])
        np.add.at(low, ends.of(products, own), shifts.min(0))
        np.add.at(high, ends.of(products, own), shifts.max(0))
    return (low < 0) & (high > 0)
