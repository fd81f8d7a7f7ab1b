"""Whether two neighbours rise together, from each one's regression on its own neighbours."""

import numpy as np
from scipy.sparse import csr_array

from ..model.coefficients import Coefficients
from .equations import GRID, Equations, grid_rows
from .samples import Samples

_CENTRAL = (GRID > 0.03) & (GRID < 0.97)  # further out, a curve is mostly noise
# A curve is monotone unless it goes back by this share of its way forward. The flat part of a
# threshold or a ceiling wavers by less.
_TURN = 0.25


def edge_signs(samples: Samples, equations: list[Equations]) -> np.ndarray:
    """(tables, nodes, nodes): +1, −1, or 0 for no sign.

    An edge has none if a node has three unordered levels, if its curve turns, or if a moderator
    reverses it: at any level, or within a deviation of its mean.
    """
    factors, variable_of = samples.factors, samples.terms.variable_of_factor
    nodes = len(factors.variables)
    if not equations:
        return np.zeros((samples.tables, nodes, nodes), np.int8)
    terms, squares = _coefficients(samples, equations)
    shape = (samples.tables, nodes, len(factors.columns))
    ends = (terms.fit, factors.node[terms.response], variable_of[terms.right])
    slopes, votes = np.zeros((2, *shape))
    straight = (terms.left == 0) & (terms.right < len(factors))
    np.add.at(slopes, ends, terms.value * straight)
    np.add.at(votes, ends, squares * (terms.left == 0))

    turns = np.zeros(shape, bool)
    curves = terms.select(terms.right >= len(factors))
    places, profiles = _profiles(samples, curves, slopes)
    rise = (profiles - np.minimum.accumulate(profiles, axis=1)).max(1)
    fall = (np.maximum.accumulate(profiles, axis=1) - profiles).max(1)
    turns[places] = np.minimum(rise, fall) > _TURN * np.maximum(rise, fall)
    directions = np.sign(slopes)
    directions[places] = np.sign(rise - fall)
    turns |= _reversed(samples, terms.select(terms.left > 0), slopes)

    votes, turns = (directions * votes)[:, :, :nodes], turns[:, :, :nodes]
    ordered = np.outer(factors.levels <= 2, factors.levels <= 2)
    signed = ordered & ~turns & ~turns.swapaxes(1, 2)
    return np.sign(votes + votes.swapaxes(1, 2)).astype(np.int8) * signed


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
    samples: Samples, curves: Coefficients, slopes: np.ndarray
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The places in `slopes` that have `curves`, and the line and curve together over the grid."""
    terms = samples.terms
    variable = terms.variable_of_factor[curves.right]
    flat = np.ravel_multi_index(
        (curves.fit, samples.factors.node[curves.response], variable), slopes.shape
    )
    distinct, profile = np.unique(flat, return_inverse=True)
    places = np.unravel_index(distinct, slopes.shape)
    table, lines = places[0], terms.right[terms.start[places[2]]]
    rows = np.zeros((len(distinct), _CENTRAL.sum()), int)
    for sample in np.unique(table):
        own, of_line = np.unique(lines[table == sample], return_inverse=True)
        rows[table == sample] = grid_rows(samples, sample, own)[of_line][:, _CENTRAL]
    profiles = slopes[places][:, None] * samples.values[table[:, None], lines[:, None], rows]
    starts = np.ravel_multi_index((curves.fit, curves.right, 0), samples.values.shape)
    columns = samples.values.take(starts[:, None] + rows[profile])
    entries = curves.value, (profile, np.arange(len(profile)))
    profiles += csr_array(entries, (len(distinct), len(profile))) @ columns
    return places, profiles


def _reversed(samples: Samples, products: Coefficients, slopes: np.ndarray) -> np.ndarray:
    """Where `products` can take the mean `slopes` past 0."""
    factors = samples.factors
    low, high = slopes.copy(), slopes.copy()
    for own, moderator in ((products.left, products.right), (products.right, products.left)):
        mean, levelled = samples.means[products.fit, moderator], factors.code[moderator] > 0
        shifts = products.value * np.where(levelled, [-mean, 1 - mean], [[-1], [1]])
        ends = (products.fit, factors.node[products.response], factors.column[own])
        np.add.at(low, ends, shifts.min(0))
        np.add.at(high, ends, shifts.max(0))
    return (low < 0) & (high > 0)
