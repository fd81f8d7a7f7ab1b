"""One test for every pair of nodes given the rest, and one for every product that is held."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtrc, erfc, fdtrc, ndtri

from ..model.factors import Factors
from .conditioning import COVARIATES, Conditioning
from .node_fits import NodeFits, fit_nodes
from .samples import Samples
from .term_tests import score_members, score_outsiders

_ONE_DEGREE = 1.001  # with room for rounding
_LEAST_TAIL = 1e-300


@dataclass(frozen=True)
class Statistics:
    """What each node's own regression says. An axis of 4 holds the fields of `TermTests`."""

    conditioning: Conditioning  # with a sample for each imputation, like the rest
    of_nodes: np.ndarray  # (4, samples, nodes, nodes): about the second node, in the first's
    of_products: np.ndarray  # (4, products, 3): in the regressions of Z, Y and Y′
    deviance: np.ndarray  # (samples, nodes), up to a constant


def add_at(totals: np.ndarray, places: tuple[np.ndarray, ...], figures: np.ndarray) -> None:
    """Add each kind of `figures` (first axis) to contiguous `totals`. `places` may repeat."""
    # NumPy's fast way needs flat places, and figures of the totals' own type.
    flat = np.ravel_multi_index(places, totals.shape[1:])
    for total, figure in zip(totals, figures.astype(totals.dtype), strict=True):
        np.add.at(total.reshape(-1), flat, figure)


def collect(
    samples: Samples, conditioning: Conditioning, wanted: np.ndarray | bool = True
) -> Statistics:
    """Fit and test the `wanted` (samples, nodes), and sum each node's statistics over its steps."""
    factors = samples.factors
    nodes = len(samples.factors.variables)
    conditioning = conditioning.for_each_imputation(samples)
    of_nodes = np.zeros((4, len(samples), nodes, nodes))
    deviance = np.zeros((len(samples), nodes))
    of_products = np.zeros((4, conditioning.products.shape[1], 3))

    def read(fits: NodeFits) -> tuple[np.ndarray, ...]:
        outside = ~conditioning.neighbours[fits.sample, fits.node] & factors.candidates[fits.node]
        by_node = np.zeros((4, *outside.shape))
        by_term = np.zeros((4, *fits.layout.subjects.shape))
        if outside.any():
            by_node = score_outsiders(fits, outside)
        if (fits.layout.subjects >= 0).any():
            by_term = torch.stack(score_members(fits)).cpu().numpy()
        return (
            fits.sample,
            fits.node,
            factors.code[fits.factor],
            fits.layout.subjects,
            by_node,
            by_term,
            fits.deviance.cpu().numpy(),
        )

    for sample, node, steps, subjects, by_node, by_term, own in fit_nodes(
        samples, conditioning, np.broadcast_to(wanted, deviance.shape), read
    ):
        for step in np.unique(steps):  # a node has each step once, so these places do not repeat
            now = steps == step
            of_nodes[:, sample[now], node[now]] += by_node[:, now]
        np.add.at(deviance, (sample, node), own[:, 0])
        row, term = np.nonzero((subjects >= 0) & (subjects < nodes))
        add_at(of_nodes, (sample[row], node[row], subjects[row, term]), by_term[:, row, term])
        row, term = np.nonzero((subjects >= nodes) & (subjects != COVARIATES))
        product = subjects[row, term] - nodes
        role = (factors.node[conditioning.products[1:, product]] == node[row]).argmax(0)
        add_at(of_products, (product, role), by_term[:, row, term])
    return Statistics(conditioning, of_nodes, of_products, deviance)


def _as_one_degree(statistic: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The χ² of one degree of freedom that is as rare as `statistic` of `freedom`."""
    squares, several = statistic.copy(), freedom > _ONE_DEGREE
    tail = chdtrc(freedom[several], statistic[several])
    squares[several] = _square_of(tail, far_out=(statistic - freedom)[several])
    return squares


def two_sided(squares: np.ndarray) -> np.ndarray:
    """The p-values of squared z-scores."""
    return erfc(np.sqrt(squares / 2))


def _square_of(tail: np.ndarray, far_out: np.ndarray) -> np.ndarray:
    """The squared z-score of a two-sided p-value, or `far_out` where that has underflowed."""
    return np.where(tail > _LEAST_TAIL, np.square(ndtri(tail.clip(min=_LEAST_TAIL) / 2)), far_out)


def _pool(found: np.ndarray) -> np.ndarray:
    """One squared z-score from `TermTests` on each imputation (axis 1).

    This is the rule of Li, Meng, Raghunathan and Rubin (1991): the more the imputations disagree,
    the less their mean counts. With one degree of freedom, they can disagree on the sign too.
    """
    statistic, freedom, _, effect = found
    copies = len(statistic)
    freedom = freedom.mean(0).clip(min=1)
    roots = np.sqrt(statistic) * np.where((freedom <= _ONE_DEGREE) & (effect < 0), -1, 1)
    between = ((1 + 1 / copies) * roots.var(0, ddof=1)).clip(min=1e-6)
    excess = statistic.mean(0) / freedom - between * (copies - 1) / (copies + 1)
    ratio = excess.clip(min=0) / (1 + between)
    spare = freedom ** (-3 / copies) * (copies - 1) * np.square(1 + 1 / between)
    return _square_of(fdtrc(freedom, spare, ratio), far_out=ratio * freedom)[None]


class PairTests(NamedTuple):
    """Matrices are symmetric, (samples, nodes, nodes). Imputations count as one sample."""

    squares: np.ndarray  # squared z-scores, of each pair's own parameters
    saved: np.ndarray  # the deviance that they save, beyond chance
    signs: np.ndarray  # 0 where a node has three levels or more
    product_squares: np.ndarray  # (products,)


def score_pairs(samples: Samples, found: Statistics) -> PairTests:
    """Join each pair's tests in its two regressions, and each product's in two of its three."""
    factors = samples.factors
    of_nodes, of_products = found.of_nodes, found.of_products
    if samples.imputed:
        squares = _pool(of_nodes)
        products = _pool(of_products.reshape(4, len(samples), -1, 3))[0]
        of_nodes = of_nodes.mean(1, keepdims=True)
    else:
        squares = _as_one_degree(*of_nodes[:2])
        products = of_products[0]
    _, freedom, saved, effect = of_nodes
    ordered = np.outer(factors.levels <= 2, factors.levels <= 2)
    votes = np.sign(effect) * squares
    return PairTests(
        squares=(squares + squares.swapaxes(1, 2)) / 2,
        saved=by_simpler_end(beyond_chance(saved, freedom), factors),
        signs=np.sign(votes + votes.swapaxes(1, 2)).astype(np.int8) * ordered,
        # A group with more spread in Y alone changes one slope. A moderation changes both.
        product_squares=products[:, 1:].min(1),
    )


def beyond_chance(saved: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """`saved` deviance, less the one unit that each further parameter saves by chance."""
    freedom = freedom.clip(min=1)
    return np.maximum(saved - (freedom - 1), saved / freedom)


def simpler_ends(factors: Factors) -> np.ndarray:
    """(nodes, nodes): the share of a pair's information that the first node's regression gives.

    A discrete node of few levels has the likelihood that is most nearly right, and cheapest.
    """
    cost = np.where(factors.levels > 0, factors.levels, np.inf)
    return (cost[:, None] < cost) + (cost[:, None] == cost) / 2


def by_simpler_end(directed: np.ndarray, factors: Factors) -> np.ndarray:
    """A symmetric matrix, from what each node's regression says of each other node."""
    shares = directed * simpler_ends(factors)
    return shares + shares.swapaxes(-1, -2)
