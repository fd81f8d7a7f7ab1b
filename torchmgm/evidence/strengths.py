"""One scale for every kind of edge: √(1 − exp(−2·I)), after Linfoot.

I is the mutual information of the pair given all other variables: the deviance that the edge saves,
over twice the rows. For normal columns the strength is the size of the partial correlation.

Without j, node i leans on j's other neighbours, so they must be let into its regression. They act
only through what they predict of j, and so one column stands in for them all.
"""

import numpy as np
import torch
from torch import Tensor

from ..model.factors import Factors
from ..solver import budget_for, full_precision
from .conditioning import Conditioning, holds_all
from .newton import solve
from .node_fits import NodeFits, fit_nodes
from .pair_tests import (
    add_at,
    beyond_chance,
    by_simpler_end,
    collect,
    score_pairs,
    simpler_ends,
    two_sided,
)
from .samples import Samples
from .term_tests import refit_without

_ROWS_PER_COLUMN = 5  # with fewer, an unshrunk regression mostly fits its noise
_MOST_COLUMNS = 150  # the weaker neighbours beyond these cost much, and change little
_RIDGE = 1e-5  # of a standardised column, against duplicates


def as_strength(saved: np.ndarray, samples: Samples) -> np.ndarray:
    """The strengths of pairs that save the deviances `saved` (samples, nodes, nodes)."""
    return np.sqrt(
        -np.expm1(-np.nan_to_num(saved).clip(min=0) / samples.sizes[: len(saved), None, None])
    )


def saved_by_edges(samples: Samples, conditioning: Conditioning, graphs: np.ndarray) -> np.ndarray:
    """(samples, nodes, nodes): the deviance saved by those edges of `graphs` that are held."""
    factors = samples.factors
    held = conditioning.for_each_imputation(samples)
    asked = graphs & held.neighbours & (simpler_ends(factors) > 0)
    found = np.zeros((2, *asked.shape))
    if not asked.any():
        return np.zeros(graphs.shape)
    with full_precision(samples.values.device):
        slopes = _linear_slopes(samples, held)

    def read(fits: NodeFits) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        mine = asked[fits.sample, fits.node]
        others = np.argsort(~mine, axis=1, kind="stable")[:, : mine.sum(1).max()]
        others[~np.take_along_axis(mine, others, 1)] = -2  # padding, which owns no column
        row, place = np.nonzero(others >= 0)
        return (fits.sample[row], fits.node[row], others[row, place]), _drop_each(
            fits, others, slopes
        ).cpu().numpy()

    for places, figures in fit_nodes(samples, held, asked.any(2), read):
        add_at(found, places, figures)
    found = found.mean(1, keepdims=True) if samples.imputed else found
    return by_simpler_end(beyond_chance(*found), factors)


def _drop_each(fits: NodeFits, others: np.ndarray, slopes: Tensor) -> Tensor:
    """(2, real others): the deviance and freedom of the columns with each other node."""
    node_of, layout, upload = fits.samples.factors.node, fits.layout, fits.samples.upload
    owned = (node_of[[layout.left, layout.right]][:, :, None] == others[:, :, None]).any(0)
    membership = upload(owned.astype(float))
    coefficients = membership * fits.value[:, None]
    of_columns = (
        slopes[fits.index[:, None], upload(layout.right)] * upload(layout.left == 0)[..., None]
    )
    through = torch.bmm(coefficients, of_columns) * upload(node_of != fits.node[:, None])[:, None]
    contribution = torch.bmm(coefficients, fits.columns)
    stand_in = through @ fits.all_factors
    chosen = upload(np.flatnonzero(others >= 0))
    saved, _ = refit_without(fits, contribution, stand_in, chosen)
    return torch.stack([saved[:, 0], (membership * fits.freedom[:, None]).sum(2).flatten()[chosen]])


def _linear_slopes(samples: Samples, conditioning: Conditioning) -> Tensor:
    """(samples, factors, factors): each factor's least-squares slopes on its node's neighbours."""
    factors = samples.factors
    size, node_of = len(factors), factors.node
    centred = samples.values - samples.means[:, :, None]
    shares = samples.weights / samples.weights.sum(1, keepdim=True)
    covariances = (centred * shares[:, None]) @ centred.mT
    held = conditioning.neighbours[:, :, node_of] & (node_of >= 0)
    held[:, :, factors.adjusting] = True
    held = held.reshape(-1, size)  # a row for each node of each sample
    width = max(held.sum(1).max(), 1)
    places = np.arange(factors.widths.max())
    own = (factors.first[:, None] + places) * (places < factors.widths[:, None])  # padded with 0
    each = width**2 + len(places) * size
    count = max(budget_for(shares.device, shares.dtype).bucket // each, 1)
    slopes = torch.zeros_like(covariances)
    for start in range(0, len(held), count):
        some = held[start : start + count]
        sample, node = np.divmod(start + np.arange(len(some)), len(own))
        chosen = np.argsort(~some, axis=1, kind="stable")[:, :width]
        real = samples.upload(np.take_along_axis(some, chosen, 1))[:, None]
        table = samples.upload(sample)[:, None, None]
        index = samples.upload(chosen)[:, None]
        targets = samples.upload(own[node])[:, :, None]
        system = covariances[table, index.mT, index] * (real.mT & real)
        ridge = torch.full_like(system[:, :1], _RIDGE)
        slopes[table, targets, index] = solve(
            system, ridge, covariances[table, targets, index] * real
        )
    slopes[:, 0] = 0  # the padding went there
    return slopes


def conditioning_of(samples: Samples, weights: np.ndarray, interactions: bool) -> Conditioning:
    """For one table's graph of `weights`: each node's heaviest edges, and their products."""
    factors, graph = samples.factors, weights > 0
    room = min(max(samples.sizes[0] / _ROWS_PER_COLUMN, 1), _MOST_COLUMNS)
    order = np.argsort(-weights, axis=1, kind="stable")
    widths = factors.widths[order]
    fitting = np.take_along_axis(widths.cumsum(1) - widths < room, np.argsort(order, axis=1), 1)
    products = _triangles(factors, weights, room / 2) if interactions else np.zeros((4, 0), int)
    return Conditioning(factors, (graph & fitting)[None], products).with_all_held(
        holds_all(samples)
    )


def _triangles(factors: Factors, weights: np.ndarray, room: float) -> np.ndarray:
    """(4, products): triangles of a Z and two Y, the heaviest `room` of each node at most."""
    by_factor = weights[np.ix_(factors.node, factors.node)]
    z = factors.indicators
    y = factors.continuous
    one, other = y[np.array(np.nonzero(np.triu(by_factor[np.ix_(y, y)])))]
    linked = by_factor[z] > 0
    which, edge = np.nonzero(linked[:, one] & linked[:, other])
    triples = np.stack([z[which], one[edge], other[edge]])
    lightest = by_factor[triples, np.roll(triples, 1, axis=0)].min(0)
    triples = triples[:, np.argsort(-lightest, kind="stable")]
    nodes = factors.node[triples].T.ravel()  # triangle by triangle
    by_node = np.argsort(nodes, kind="stable")
    turn = np.empty(len(nodes), int)
    turn[by_node] = np.arange(len(nodes)) - np.searchsorted(nodes[by_node], nodes[by_node])
    triples = triples[:, (turn.reshape(-1, 3) < room).all(1)]
    return np.vstack([0 * triples[0], triples])


def graph_strengths(samples: Samples, weights: np.ndarray, interactions: bool) -> np.ndarray:
    """(nodes, nodes): the strengths of the edges of one table's graph of `weights`."""
    conditioning = conditioning_of(samples, weights, interactions)
    graph = weights[None] > 0
    if (graph & ~conditioning.neighbours).any():
        return assess_graph(samples, weights, interactions)[0] * graph[0]
    return as_strength(saved_by_edges(samples, conditioning, graph), samples)[0]


def assess_graph(
    samples: Samples, weights: np.ndarray, interactions: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The strengths and p-values of all pairs, given one table's graph of `weights`."""
    conditioning = conditioning_of(samples, weights, interactions)
    graph = weights[None] > 0
    held = graph & conditioning.neighbours & conditioning.neighbours.swapaxes(1, 2)
    tests = score_pairs(samples, collect(samples, conditioning))
    saved = np.where(held, saved_by_edges(samples, conditioning, held), tests.saved)
    return as_strength(saved, samples)[0], two_sided(tests.squares[0])
