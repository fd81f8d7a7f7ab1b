"""One scale for every kind of edge: √(1 − exp(−D / n)), after Linfoot (1957).

D is the deviance that the edge saves in the regression at its measuring end, given all other
variables. At a numeric end, the strength is the size of a partial correlation.

Without j, node i leans on j's other neighbours, so they must be let into its regression. They act
only through what they predict of j's terms, and so one column stands in for them all.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ..common.keys import PairTable, contains, matching, turns
from ..model.factors import Factors
from .constants import TUNED
from .dropping import Edges
from .findings import Findings
from .fitter import Fitter
from .held import Held, Moderations, holds_all
from .node_tests import over_tables, test_nodes
from .pair_tests import at_measuring_end, less_chance, measuring_shares, test_pairs
from .pairs import Pairs
from .samples import Samples
from .tensor_fits import TensorFits


def as_strength(deviance: np.ndarray, samples: Samples) -> np.ndarray:
    """The strengths of pairs that save `deviance` (tables, pairs)."""
    shares = np.expm1(np.fmax(deviance, 0) / -samples.sizes[: len(deviance), None])
    return np.sqrt(np.abs(shares, out=shares), out=shares)


def tested_strengths(fitter: Fitter, findings: Findings, graphs: np.ndarray) -> np.ndarray:
    """(tables, pairs), with the edges of `graphs` measured given all nodes."""
    samples, tables, everything = fitter.samples, len(graphs), holds_all(fitter.samples)
    held, keys = findings.held_on(graphs).with_all_held(everything), findings.pairs.keys_of(graphs)
    edges = Pairs.of(findings.factors, keys)

    # Where the measuring end held everything, its test has measured the pair already,
    # unless that has a moderation, or a curve that became clear only later.
    measuring = (measuring_shares(edges) > 0) | edges.at_ends(held.curves, tables)
    late = held.select(contains(held.key(*findings.unclear), held.keys)).curves
    rough = ((measuring & ~everything[:, edges.ends]) | edges.at_ends(late, tables)).any(1)
    rough |= edges.graphs(held.moderations.edges(findings.factors).ravel(), tables)
    rough &= edges.graphs(keys, tables)

    deviance, (table, edge) = findings.deviance.copy(), np.nonzero(rough)
    place = findings.pairs.keys.searchsorted(edges.keys[edge])
    deviance[table, place] = _deviance_of_edges(fitter, held, edges, rough)[rough]
    # A test may draw on the other end too, and no strength is smaller than its test implies.
    return as_strength(np.maximum(deviance, findings.squares, out=deviance), samples)


def graph_strengths(fitter: Fitter, graph: PairTable, interactions: bool) -> np.ndarray:
    """(edges,), for one table's `graph`, which has their weight."""
    held = held_by_weight(fitter.samples, graph, interactions)
    edges = Pairs.of(fitter.samples.factors, graph.keys)
    if (edges.at_ends(held.neighbours, 1) != edges.fitted).any():
        return strengths_given(fitter, held, edges, graph)
    return as_strength(
        _deviance_of_edges(fitter, held, edges, np.ones((1, len(edges)), bool)), fitter.samples
    )[0]


def strengths_given(fitter: Fitter, held: Held, pairs: Pairs, graph: PairTable) -> np.ndarray:
    """(pairs,), given what is `held` of one table's `graph`."""
    measurable = pairs.graphs(graph.keys, 1) & (
        pairs.at_ends(held.neighbours, 1) == pairs.fitted
    ).all(1)
    tests = test_pairs(fitter.samples, test_nodes(fitter, held, pairs))
    measured = _deviance_of_edges(fitter, held, pairs, measurable)
    # Where the graph lacks edges, the other end's neighbours can say more than all of the edge.
    return as_strength(np.where(measured > 0, measured, tests.deviance), fitter.samples)[0]


def held_by_weight(samples: Samples, graph: PairTable, interactions: bool) -> Held:
    """For one table's `graph`: each node's heaviest edges, and their products."""
    factors = samples.factors
    room = min(max(samples.sizes[0] / TUNED.rows_per_column, 1), TUNED.most_columns)
    node, other, weight = graph.ends.ravel(), graph.ends[::-1].ravel(), np.tile(graph["weight"], 2)
    order = np.lexsort((other, -weight, node))
    node, other = node[order], other[order]
    before = factors.widths[other].cumsum() - factors.widths[other]
    fitting = before - before[node.searchsorted(node)] < room
    held = Held.only_known(samples.terms, 1).with_terms(
        0 * node[fitting], node[fitting], other[fitting]
    )
    moderations = _triangles(factors, graph, room / 2) if interactions else Moderations.none()
    return replace(held, moderations=moderations).with_all_held(holds_all(samples))


def _triangles(factors: Factors, graph: PairTable, room: float) -> Moderations:
    """The triangles of a discrete and two continuous nodes: each node's heaviest `room` at most."""
    weights = csr_array(
        (np.tile(graph["weight"], 2), (graph.ends.ravel(), graph.ends[::-1].ravel())),
        (graph.nodes,) * 2,
    )
    bases = graph.select(factors.normal[graph.ends].all(0))
    to_indicators = weights[:, factors.node[factors.indicators]]
    shared = to_indicators[bases.ends[0]].minimum(to_indicators[bases.ends[1]]).T.tocsr().tocoo()
    triples = np.vstack([factors.indicators[shared.row], factors.first[bases.ends[:, shared.col]]])
    lightest = np.minimum(shared.data, bases["weight"][shared.col])
    triples = triples[:, np.argsort(-lightest, kind="stable")]

    nodes = factors.node[triples].T.ravel()  # triangle by triangle
    by_node = np.argsort(nodes, kind="stable")
    turn = np.empty(len(nodes), int)
    turn[by_node] = turns(nodes[by_node])
    triples = triples[:, (turn.reshape(-1, 3) < room).all(1)]
    return Moderations(np.zeros_like(triples[0]), *triples)


def _deviance_of_edges(fitter: Fitter, held: Held, pairs: Pairs, edges: np.ndarray) -> np.ndarray:
    """(tables, pairs): what all the terms of each of `edges` save together."""
    samples, nodes, tables = fitter.samples, held.terms.nodes, len(edges)
    curved = pairs.at_ends(held.curves, tables)
    asked = (
        edges[:, None]
        & pairs.at_ends(held.neighbours, tables)
        & ((measuring_shares(pairs) > 0) | curved)
    )
    if not asked.any():
        return np.zeros(edges.shape)
    held = held.for_each_imputation(samples)
    shape = (len(samples), *asked.shape[1:])
    sample, end, place = np.nonzero(np.broadcast_to(asked, shape))
    regression, other = sample * nodes + pairs.ends[end, place], pairs.ends[1 - end, place]
    by_regression = np.argsort(regression, kind="stable")
    ordered, predictors = regression[by_regression], _straight_factors(held)
    # An end that has no regression has no neighbours to let in, so the node's own take its place.
    lender = np.where(samples.factors.is_target[other], sample * nodes + other, regression)
    widths = np.count_nonzero(predictors, axis=1)[lender] + 1
    variable_of = samples.terms.variable_of_factor

    def read(fits: TensorFits) -> tuple[np.ndarray, np.ndarray]:
        bucket, layout = fits.bucket, fits.bucket.layout
        entry, problem = matching(ordered, bucket.sample * nodes + bucket.node)
        own = by_regression[entry]
        sides = variable_of[np.stack([layout.left[problem], layout.right[problem]])]
        owned = (sides == other[own, None]).any(0)
        lent = predictors[lender[own], : widths[own].max()]
        lent = lent * (variable_of[lent] != other[own, None])
        by_others = variable_of[lent] != bucket.node[problem, None]
        return own, fits.drop_edges(Edges(problem, owned, lent, by_others))

    wanted = np.bincount(regression, minlength=len(samples) * nodes).reshape(-1, nodes) > 0
    deviance, degrees = np.zeros((2, *shape))
    for _, (own, figures) in fitter.fit(held, wanted, read, None if samples.compiled else 1):
        for total, part in zip((deviance, degrees), figures, strict=True):
            np.add.at(total, (sample[own], end[own], place[own]), part)
    saved = less_chance(over_tables(samples, deviance), over_tables(samples, degrees))
    return at_measuring_end(saved, pairs, curved)


def _straight_factors(held: Held) -> np.ndarray:
    """(regressions, k): the constant and each one's straight factors, padded with 0."""
    entries, terms = held.entries, held.terms
    straight = np.flatnonzero(entries.term < len(terms.factors.columns))
    columns, owner = terms.columns_of(entries.term[straight])
    regression = (entries.sample * terms.nodes + entries.node)[straight[owner]]
    place = 1 + turns(regression)
    factors = np.zeros((held.samples * terms.nodes, place.max() + 1), int)
    factors[regression, place] = terms.right[columns]
    return factors
