"""Random graphs, and random densities on them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from ..model.factors import Factors
from ..model.parameters import Density
from .sampling import gibbs

_ATTEMPTS = 200
_DIAGONAL_MARGIN = 1.25
_PILOT = (1000, 30)  # rows and sweeps, to see each variable's mean and deviation
_COUNT_SHARE = 0.6  # of `theta_size`, for the terms of a count
_COUNT_MEANS = (1.5, 4.0)
LARGEST_COUNT = 20  # which a Poisson count of such a mean passes once in 500 million rows


def random_edges(
    planted: np.ndarray, discrete: int, edges: int, cap: int | None, random: np.random.Generator
) -> np.ndarray:
    """`edges` edges outside `planted`, with a largest degree of exactly `cap` if it is given.

    Rejecting whole graphs almost never meets a tight cap, so edges are added one at a time.
    """
    pairs = np.argwhere(np.triu(~planted, 1))
    nodes = len(planted)
    if edges <= len(pairs) and (cap is None or cap <= edges <= nodes * cap // 2):
        for attempt in range(_ATTEMPTS):
            order = random.permutation(pairs)
            if cap and attempt:  # chance did not reach the cap, so one node's edges go first
                order = _to_front(order, np.flatnonzero((order == order[0, 0]).any(1))[:cap])
            if edges >= 3 and attempt < _ATTEMPTS // 2:
                order = _to_front(order, np.unique((order < discrete).sum(1), return_index=True)[1])
            graph = _fill(order, nodes, edges, cap or nodes)
            if graph.sum() == 2 * edges and cap in (None, graph.sum(1).max(initial=0)):
                return graph
    limit = f" with a largest degree of {cap}" if cap else ""
    raise ValueError(f"Found no way to place {edges} edges on {nodes} nodes{limit}.")


def _to_front(pairs: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.concatenate([pairs[chosen], np.delete(pairs, chosen, axis=0)])


def _fill(pairs: np.ndarray, nodes: int, edges: int, cap: int) -> np.ndarray:
    graph, degree = np.zeros((nodes, nodes), bool), [0] * nodes
    for one, other in pairs:
        if not edges:
            break
        if degree[one] < cap and degree[other] < cap:
            graph[one, other] = graph[other, one] = True
            degree[one] += 1
            degree[other] += 1
            edges -= 1
    return graph


@dataclass(frozen=True)
class Effects:
    """The sizes and kinds of parameters. `random_model` documents them."""

    lambda_size: float
    eta_size: float
    phi_size: float
    interactions: bool
    mixed_signs: bool
    theta_size: float
    counts: np.ndarray  # the ordinal nodes that stand for counts


def random_density(
    graph: np.ndarray, factors: Factors, effects: Effects, random: np.random.Generator
) -> Density:
    """A density whose graph is `graph`."""

    def draw(sizes: np.ndarray, signed: np.ndarray | bool) -> np.ndarray:
        signs = np.where(signed, random.choice([-1, 1], len(sizes)), -1)  # Φ is minus the value
        return sizes * signs * random.uniform(0.9, 1.1, len(sizes))

    linked = graph[np.ix_(factors.node, factors.node)]
    linked[0] = linked[:, 0] = False
    scores = np.isin(factors.node, np.flatnonzero(factors.scored))
    with_scores = linked & (scores[:, None] | scores)
    linked = linked & ~(scores[:, None] | scores)
    one, other = np.nonzero(np.triu(linked))
    triples = np.stack([0 * one, one, other])
    if effects.interactions:
        both = ~factors.is_indicator[one]
        one, other = one[both], other[both]
        z, edge = np.nonzero(linked[:, one] & linked[:, other] & factors.is_indicator[:, None])
        triples = np.concatenate([triples, [z, one[edge], other[edge]]], axis=1)
    indicators = factors.is_indicator[triples[1:]].sum(0)
    sizes = np.array([effects.phi_size, effects.eta_size, effects.lambda_size])
    value = draw(sizes[indicators], (indicators > 0) | effects.mixed_signs)
    linear = draw(sizes[1 + factors.is_indicator], True) * (factors.node >= 0)
    diagonal = _safe_diagonal(triples[:, indicators == 0], value[indicators == 0])
    precision = np.full(len(factors.continuous), diagonal)
    none = np.zeros((len(graph), 0))
    density = Density(factors, linear, triples, value, precision, none)
    return _with_scores(density, with_scores, effects, random) if scores.any() else density


def _with_scores(
    density: Density, linked: np.ndarray, effects: Effects, random: np.random.Generator
) -> Density:
    """Add thresholds, and the terms of the `linked` (factors, factors) pairs that hold a score.

    A count is a score with a Poisson's thresholds. Because it ends somewhere, it has a joint
    distribution with any other node.
    """
    factors, linear = density.factors, density.linear.copy()
    nodes = np.flatnonzero(factors.scored)
    thresholds = np.zeros((len(factors.variables), max(map(factors.points, nodes))))
    for node in nodes:
        scores = np.arange(factors.points(node))
        if node in effects.counts:
            own = scores * np.log(random.uniform(*_COUNT_MEANS)) - gammaln(scores + 1)
        else:  # a hump, somewhere in the middle half of the scale
            peak = scores[-1] * random.uniform(0.25, 0.75)
            own = -np.square((scores - peak) / (scores[-1] / 3)) / 2
        thresholds[node, scores] = own - own[0]
        linear[factors.first[node]] = 0
    pilot = gibbs(replace(density, linear=linear, thresholds=thresholds), *_PILOT, random)
    means = pilot.mean(1)
    deviations = pilot.std(1).clip(min=0.5)
    one, other = np.nonzero(np.triu(linked))
    # Counts that raise each other would run away to their ends, and so would one that feeds back
    # on itself through many neighbours.
    both_counts = np.isin(factors.node[[one, other]], effects.counts).all(0)
    signs = np.where(both_counts, -1, random.choice([-1, 1], len(one)))
    value = effects.theta_size * signs * random.uniform(0.9, 1.1, len(one))
    value /= deviations[one] * deviations[other]
    value *= np.where(np.isin(factors.node[[one, other]], effects.counts).any(0), _COUNT_SHARE, 1)
    for own_factor, partner in ((one, other), (other, one)):  # so that no mean moves far
        np.subtract.at(linear, own_factor, value * means[partner])
    triples = np.hstack([density.triples, [0 * one, one, other]])
    return Density(
        factors, linear, triples, np.r_[density.value, value], density.precision, thresholds
    )


def _safe_diagonal(triples: np.ndarray, value: np.ndarray) -> float:
    """By Weyl's inequality, K_z is positive definite if its diagonal outweighs these minima."""
    total = 0.0
    for z in np.unique(triples[0]):
        chosen = triples[0] == z
        members, place = np.unique(triples[1:, chosen], return_inverse=True)
        matrix = np.zeros((len(members), len(members)))
        matrix[tuple(place.reshape(2, -1))] = -value[chosen]
        total -= np.linalg.eigvalsh(matrix + matrix.T)[0]
    return _DIAGONAL_MARGIN * total or 1.0
