"""One scale for every kind of edge: √(1 − exp(−D / n)), after Linfoot (1957).

D is the deviance that the edge saves in the regression at its measuring end, given all other
variables. At a numeric end, the strength is the size of a partial correlation.

Without j, node i leans on j's other neighbours, so they must be let into its regression. They act
only through what they predict of j's terms, and so one column stands in for them all.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..model.factors import Factors
from ..model.terms import Role
from ..solver import budget_for
from ..solver.cholesky import inverse
from ..solver.sums import inner_products
from .findings import Findings
from .fitter import Fitter
from .held import Held, Moderations, holds_all
from .node_fits import NodeFits
from .node_tests import over_tables, test_nodes, two_sided
from .pair_tests import at_measuring_end, less_chance, measuring_shares, test_pairs
from .samples import Samples
from .wald_tests import refit_without

_ROWS_PER_COLUMN = 5  # with fewer, an unshrunk regression mostly fits its noise
_MOST_COLUMNS = 150  # the weaker neighbours beyond these cost much, and change little
_RIDGE = 1e-5  # for each row, against duplicated columns


def as_strength(deviance: np.ndarray, samples: Samples) -> np.ndarray:
    """The strengths of pairs that save `deviance` (tables, nodes, nodes)."""
    by_row = np.nan_to_num(deviance).clip(min=0) / samples.sizes[: len(deviance), None, None]
    return np.sqrt(-np.expm1(-by_row))


def tested_strengths(fitter: Fitter, findings: Findings, graphs: np.ndarray) -> np.ndarray:
    """(tables, nodes, nodes): of all pairs, with the edges of `graphs` measured given all nodes."""
    samples, factors = fitter.samples, findings.factors
    everything = holds_all(samples)
    held = findings.clear.on_graphs(graphs).with_all_held(everything)
    # Where the measuring end held everything, its test has measured the pair already,
    # unless that has a moderation, or a curve that became clear only later.
    unmeasured = ((measuring_shares(factors) > 0) | held.curved) & ~everything[:, :, None]
    moderated = held.moderations.edges(factors, len(graphs))
    unmeasured |= replace(held, chosen=held.chosen & findings.unclear).curved
    rough = graphs & (unmeasured | unmeasured.swapaxes(1, 2) | moderated)
    deviance = np.where(rough, _deviance_of_edges(fitter, held, rough), findings.deviance)
    # A test may draw on the other end too, and no strength is smaller than its test implies.
    return as_strength(np.maximum(deviance, findings.squares), samples)


def graph_strengths(fitter: Fitter, weights: np.ndarray, interactions: bool) -> np.ndarray:
    """(nodes, nodes): the strengths of the edges of one table's graph of `weights`."""
    held, graph = held_by_weight(fitter.samples, weights, interactions), weights[None] > 0
    if (graph & ~held.neighbours).any():
        return assess_graph(fitter, held, weights)[0] * graph[0]
    return as_strength(_deviance_of_edges(fitter, held, graph), fitter.samples)[0]


def assess_graph(fitter: Fitter, held: Held, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The strengths and p-values of all pairs, given what is `held` of one graph of `weights`."""
    measurable = (weights > 0) & held.neighbours & held.neighbours.swapaxes(1, 2)
    tests = test_pairs(fitter.samples, test_nodes(fitter, held))
    measured = _deviance_of_edges(fitter, held, measurable)
    # Where the graph lacks edges, the other end's neighbours can say more than all of the edge.
    deviance = np.where(measured > 0, measured, tests.deviance)
    return as_strength(deviance, fitter.samples)[0], two_sided(tests.squares[0])


def held_by_weight(samples: Samples, weights: np.ndarray, interactions: bool) -> Held:
    """For one table's graph of `weights`: each node's heaviest edges, and their products."""
    factors = samples.factors
    room = min(max(samples.sizes[0] / _ROWS_PER_COLUMN, 1), _MOST_COLUMNS)
    order = np.argsort(-weights, axis=1, kind="stable")
    widths = factors.widths[order]
    fitting = np.take_along_axis(widths.cumsum(1) - widths < room, np.argsort(order, axis=1), 1)
    moderations = _triangles(factors, weights, room / 2) if interactions else Moderations.none()
    held = Held(samples.terms, Held.nothing(samples.terms, 1).chosen, moderations)
    return held.with_neighbours((weights > 0) & fitting).with_all_held(holds_all(samples))


def _triangles(factors: Factors, weights: np.ndarray, room: float) -> Moderations:
    """The triangles of a discrete and two continuous nodes: each node's heaviest `room` at most."""
    by_factor = weights[np.ix_(factors.node, factors.node)]
    indicators, numbers = factors.indicators, factors.continuous
    one, other = numbers[np.array(np.nonzero(np.triu(by_factor[np.ix_(numbers, numbers)])))]
    linked = by_factor[indicators] > 0
    which, edge = np.nonzero(linked[:, one] & linked[:, other])
    triples = np.stack([indicators[which], one[edge], other[edge]])
    lightest = by_factor[triples, np.roll(triples, 1, axis=0)].min(0)
    triples = triples[:, np.argsort(-lightest, kind="stable")]
    nodes = factors.node[triples].T.ravel()  # triangle by triangle
    by_node = np.argsort(nodes, kind="stable")
    turn = np.empty(len(nodes), int)
    turn[by_node] = np.arange(len(nodes)) - np.searchsorted(nodes[by_node], nodes[by_node])
    triples = triples[:, (turn.reshape(-1, 3) < room).all(1)]
    return Moderations(np.zeros_like(triples[0]), *triples)


def _deviance_of_edges(fitter: Fitter, held: Held, edges: np.ndarray) -> np.ndarray:
    """(tables, nodes, nodes): what all the terms of each of `edges` save together."""
    samples, curved = fitter.samples, held.curved
    asked = edges & held.neighbours & ((measuring_shares(samples.factors) > 0) | curved)
    if not asked.any():
        return np.zeros(edges.shape)
    held = held.for_each_imputation(samples)
    asked = np.broadcast_to(asked, held.neighbours.shape)
    predictors = _straight_factors(held)

    def read(fits: NodeFits) -> tuple[np.ndarray, np.ndarray]:
        own = asked[fits.bucket.sample, fits.bucket.node]
        found = np.zeros((2, *own.shape), np.float32)
        problems, others = np.nonzero(own)
        each = predictors.shape[2] * fits.weight.shape[2]
        at_once = max(budget_for(samples.device, fits.weight.dtype).bucket // each, 1)
        by_width = np.argsort(np.count_nonzero(predictors[fits.bucket.sample[problems], others], 1))
        for some in np.array_split(by_width, -(-len(problems) // at_once)):
            figures = _drop_each(fits, problems[some], others[some], predictors)
            found[:, problems[some], others[some]] = figures.cpu().numpy()
        return found[0], found[1]

    deviance, degrees = np.zeros((2, *asked.shape))
    for bucket, figures in fitter.fit(held, asked.any(2), read, vectors=1):
        for total, part in zip((deviance, degrees), figures, strict=True):
            np.add.at(total, (bucket.sample, bucket.node), part)
    saved = less_chance(over_tables(samples, deviance), over_tables(samples, degrees))
    return at_measuring_end(saved, samples.factors, curved)


def _straight_factors(held: Held) -> np.ndarray:
    """(samples, nodes, k): the constant and each node's straight factors, padded with 0."""
    factors, terms = held.terms.factors, held.terms
    used = (held.chosen | (terms.role == Role.HELD))[:, :, factors.column]
    used[:, :, 0] = True
    chosen = np.argsort(~used, axis=2, kind="stable")[:, :, : used.sum(2).max()]
    return chosen * np.take_along_axis(used, chosen, 2)


def _drop_each(
    fits: NodeFits, problems: np.ndarray, others: np.ndarray, predictors: np.ndarray
) -> Tensor:
    """(2, edges): the deviance and degrees of freedom of each of `others` in its problem."""
    samples, layout, upload = fits.samples, fits.bucket.layout, fits.samples.upload
    variable_of, problem = samples.terms.variable_of_factor, upload(problems)
    sides = variable_of[np.stack([layout.left[problems], layout.right[problems]])]
    owned = upload((sides == others[:, None]).any(0).astype(float))
    # The contributions of a problem's edges come from one product with its columns.
    order = np.argsort(problems, kind="stable")
    turn = np.empty_like(order)
    turn[order] = np.arange(len(order)) - problems[order].searchsorted(problems[order])
    coefficients = fits.value.new_zeros(len(fits.value), turn.max() + 1, fits.value.shape[1])
    coefficients[problem, upload(turn)] = owned * fits.value[problem]
    contribution = torch.bmm(coefficients, fits.columns)[problem, upload(turn)][:, None]

    factors = predictors[fits.bucket.sample[problems], others]
    factors = factors[:, : np.count_nonzero(factors, axis=1).max() + 1]
    on_device = upload(factors)
    columns = fits.factor_values(on_device, problem)
    if samples.unweighted and fits.linear and fits.bucket.complete is None:
        weighted = columns
    else:
        weighted = columns * fits.weight[problem]
    gram = inner_products(weighted, columns)
    ridge = torch.where(on_device > 0, _RIDGE, 1e6) * fits.size[problem]  # padding gets nothing
    gram.diagonal(dim1=1, dim2=2)[:, 1:].add_(ridge[:, 1:])
    slopes = torch.bmm(inner_products(contribution, weighted), inverse(gram))
    by_others = upload(variable_of[factors] != fits.bucket.node[problems, None])
    taken_over = torch.bmm(slopes * by_others[:, None], columns)

    deviance = fits.deviance_lost(refit_without(fits, problem, contribution, taken_over), problem)
    degrees = (owned * fits.column_degrees[problem]).sum(1)
    return torch.stack([(deviance / fits.observed_share[problem])[:, 0], degrees])
