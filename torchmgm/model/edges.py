"""From node regressions to terms of the log-density, and from those to edges."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..common.keys import PairTable, distinct, ends_of, pair_keys, sum_by_key
from ..tables import Ordinal
from .coefficients import Coefficients, SolvedRegressions
from .factors import Factors

_LEAST_VARIANCE = 1e-12  # a perfect fit would give infinite parameters


class DensityTerms(NamedTuple):
    """In `fit`, the log-density has the term `value` · the product of three `factors`.

    Intercepts and squares are not among them. Φ is minus `value`.
    """

    fit: np.ndarray  # (terms,)
    factors: np.ndarray  # (3, terms), ascending
    value: np.ndarray  # (terms,)


def precisions(estimates: SolvedRegressions, factors: Factors) -> np.ndarray:
    """(fits, nodes): what turns a node's coefficients into canonical parameters."""
    return np.where(factors.normal, 1 / estimates.loss.clip(min=_LEAST_VARIANCE), 1.0)


def _keys(fit: np.ndarray, triples: np.ndarray, factors: Factors) -> np.ndarray:
    size = len(factors)
    return ((fit * size + triples[0]) * size + triples[1]) * size + triples[2]


def combine(estimates: SolvedRegressions, factors: Factors, rule: str) -> DensityTerms:
    """Keep the largest or the smallest of each parameter's two or three estimates."""
    terms = estimates.terms.select(factors.node[estimates.terms.right] >= 0)
    value = terms.value * precisions(estimates, factors)[terms.fit, factors.node[terms.response]]
    triples = _sorted_triples(terms)
    keys = _keys(terms.fit, triples, factors)
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    counts = np.diff(starts, append=len(keys))
    chosen = order[starts]
    better = np.greater if rule == "max" else np.less
    for offset in (1, 2):
        rival = order[starts + np.minimum(offset, counts - 1)]
        chosen = np.where(better(np.abs(value[rival]), np.abs(value[chosen])), rival, chosen)
    if rule == "min":  # an absent estimate is zero
        chosen = chosen[counts == 2 + (triples[0, chosen] > 0)]
    return DensityTerms(terms.fit[chosen], triples[:, chosen], value[chosen])


def _sorted_triples(terms: Coefficients) -> np.ndarray:
    middle = terms.response.clip(terms.left, terms.right)
    return np.stack(
        [np.minimum(terms.response, terms.left), middle, np.maximum(terms.response, terms.right)]
    )


def uncentre(density_terms: DensityTerms, factors: Factors, offsets: np.ndarray) -> DensityTerms:
    """Rewrite (Z − offset)·Y·Y′ in the usual coding, where it adds to the term Y·Y′."""
    if not offsets.any():
        return density_terms
    fit, triples, value = density_terms
    moved = triples[0] > 0
    fit = np.concatenate([fit, fit[moved]])
    value = np.concatenate([value, -offsets[triples[0, moved]] * value[moved]])
    triples = np.concatenate([triples, triples[:, moved] * [[0], [1], [1]]], axis=1)
    _, first, group = np.unique(
        _keys(fit, triples, factors), return_index=True, return_inverse=True
    )
    return DensityTerms(fit[first], triples[:, first], np.bincount(group, value))


def edge_keys(estimates: SolvedRegressions, factors: Factors, rule: str) -> np.ndarray:
    """The keys of the edges of all fits: those that have a non-zero parameter, or are known."""
    if rule == "max":  # any estimate will do, so nothing needs matching
        fit, second, first, third, _ = estimates.terms
    else:
        fit, (first, second, third), _ = combine(estimates, factors, rule)
    known = np.add.outer(np.arange(len(estimates)) * factors.node_count**2, factors.known_keys)
    return distinct(_edges_of(fit, first, second, third, factors)[0], known.ravel())


def _edges_of(
    fit: np.ndarray, moderator: np.ndarray, one: np.ndarray, other: np.ndarray, factors: Factors
) -> tuple[np.ndarray, np.ndarray]:
    """The key of each edge that some terms make, and the term that makes it.

    A product makes three.
    """
    one, other = factors.node.take(one), factors.node.take(other)
    plain, products = np.flatnonzero((one >= 0) & (other >= 0)), np.flatnonzero(moderator)
    third = factors.node.take(moderator.take(products))
    term = np.concatenate([plain, products, products])
    one = np.concatenate([one.take(plain), one.take(products), third])
    other = np.concatenate([other.take(plain), third, other.take(products)])
    keys = pair_keys(one, other, factors.node_count, fit.take(term))
    if factors.rules.targets:
        wanted = factors.is_target[one] | factors.is_target[other]
        return keys[wanted], term[wanted]
    return keys, term


def edge_weights(density_terms: DensityTerms, factors: Factors, keys: np.ndarray) -> np.ndarray:
    """(edges,): the ℓ2 norm of the parameters of each of the edges `keys`."""
    first, second, third = density_terms.factors
    own, term = _edges_of(density_terms.fit, first, second, third, factors)
    return np.sqrt(sum_by_key(keys, own, np.square(density_terms.value[term])))


def edge_signs(density_terms: DensityTerms, factors: Factors, keys: np.ndarray) -> np.ndarray:
    """(edges,): +1 where two variables rise together, -1 where one falls, else 0.

    A Y–Y edge has a sign if no level of any Z reverses it. A Z–Y edge has one if no other Y
    reverses it within ±1. Edges to an unordered variable of three or more levels have none.
    """
    nodes, value = factors.node_count, density_terms.value
    moderator, one, other = factors.node[density_terms.factors]
    own, plain = pair_keys(one, other, nodes, density_terms.fit), moderator < 0
    low = sum_by_key(keys, own[plain], value[plain])
    high = low.copy()

    fit, moderator, one, other, own, value = (
        x[~plain] for x in (density_terms.fit, moderator, one, other, own, value)
    )
    # A discrete variable is at one level at a time, so it adds its extreme and not its sum.
    _, first, group = np.unique(own * nodes + moderator, return_index=True, return_inverse=True)
    reach = sum(
        sum_by_key(keys, pair_keys(moderator, y, nodes, fit), np.abs(value)) for y in (one, other)
    )
    for bound, extreme, direction in ((low, np.minimum, -1), (high, np.maximum, 1)):
        shift = np.zeros(len(first))
        extreme.at(shift, group, value)
        bound += sum_by_key(keys, own[first], shift) + direction * reach

    signs = ((low >= 0) & (high > 0)).astype(np.int8) - ((high <= 0) & (low < 0))
    return signs * (factors.levels[ends_of(keys, nodes)] <= 2).all(0)


def edge_table(factors: Factors, edges: PairTable) -> pd.DataFrame:
    """One row for each of `edges`: source, target, kind, and its figures."""
    figures = {name: x.astype(int) if name == "sign" else x for name, x in edges.figures.items()}
    return pd.DataFrame(_edge_columns(factors, *edges.ends) | figures)


def largest_first(edges: PairTable, figure: str) -> PairTable:
    """`edges` in the order in which they are shown, and so no longer that of their keys."""
    return edges.select(np.argsort(-edges[figure], kind="stable"))


def evidence_table(factors: Factors, edges: PairTable) -> pd.DataFrame:
    """`edge_table` by strength, naming the level, or the top of the scale, that a sign is about."""
    edges = largest_first(edges, "strength")
    source, target = edges.ends
    table = describe_pairs(factors, source, target, edges["strength"], edges["sign"])
    return pd.DataFrame(table | {name: x for name, x in edges.figures.items() if name not in table})


def describe_pairs(
    factors: Factors, source: np.ndarray, target: np.ndarray, strength: np.ndarray, sign: np.ndarray
) -> dict[str, Any]:
    """The columns source, target, kind, strength, sign and level, from arrays by pair."""
    first = _edge_columns(factors, source, target)
    first |= {"strength": strength, "sign": sign.astype(int)}
    raised = {
        node: factors.level(factors.first[node])
        for node in np.flatnonzero(factors.levels == 2).tolist()
    }

    for node, variable in enumerate(factors.variables):
        if isinstance(variable, Ordinal) and isinstance(variable.levels[-1], str):
            raised[node] = variable.levels[-1]  # words can run either way, unlike numbers

    def level(one: int, other: int, own_sign: int) -> object:
        levels = [raised[node] for node in (one, other) if own_sign and node in raised]
        return f"{levels[0]} & {levels[1]}" if len(levels) == 2 else next(iter(levels), None)

    levels = list(map(level, source.tolist(), target.tolist(), first["sign"].tolist()))
    return first | {"level": pd.Series(levels, dtype=object)}


def _edge_columns(
    factors: Factors, source: np.ndarray, target: np.ndarray
) -> dict[str, np.ndarray]:
    discrete = factors.categorical.astype(int)
    kind = np.array(["YY", "ZY", "ZZ"])[discrete[source] + discrete[target]]
    return {"source": factors.names[source], "target": factors.names[target], "kind": kind}
