"""From node regressions to terms of the log-density, and from those to edges."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..tables import Ordinal
from .coefficients import Coefficients, SolvedRegressions
from .factors import Factors

_LEAST_VARIANCE = 1e-12  # a perfect fit would give infinite parameters

_BLOCK = 1 << 14  # coefficients at a time, whose temporaries stay in the cache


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


def adjacency(estimates: SolvedRegressions, factors: Factors, rule: str) -> np.ndarray:
    """(fits, nodes, nodes): whether any parameter of each edge is non-zero."""
    if rule == "max":  # any estimate will do, so nothing needs matching
        fit, second, first, third, _ = estimates.terms
    else:
        fit, (first, second, third), _ = combine(estimates, factors, rule)
    size = len(factors.variables) + 1  # the node of other factors, -1, is in a spare row and column
    linked = np.zeros((len(estimates), size, size), bool)
    node, cells = factors.node % size, linked.reshape(-1)
    for some in (slice(start, start + _BLOCK) for start in range(0, len(fit), _BLOCK)):
        one, other, moderator = (node.take(side[some]) for side in (second, third, first))
        starts = fit[some] * size**2
        cells[starts + one * size + other] = True
        starts += moderator * size  # without a product, this is the spare row
        cells[starts + one] = cells[starts + other] = True
    linked = linked[:, :-1, :-1]
    return linked | linked.transpose(0, 2, 1)


def edge_weights(density_terms: DensityTerms, factors: Factors, fits: int) -> np.ndarray:
    """(fits, nodes, nodes): the ℓ2 norm of each edge's parameters."""
    size = len(factors.variables) + 1
    first, second, third = (factors.node % size).take(density_terms.factors)
    fit = density_terms.fit
    square = np.square(density_terms.value)
    squares = np.bincount((fit * size + second) * size + third, square, fits * size**2)
    squares = squares.astype(float, copy=False).reshape(fits, size, size)
    products = np.flatnonzero(density_terms.factors[0])
    for other in (second, third):
        np.add.at(squares, (fit[products], first[products], other[products]), square[products])
    squares = squares[:, :-1, :-1]
    return np.sqrt(squares + squares.transpose(0, 2, 1))


def edge_signs(density_terms: DensityTerms, factors: Factors, fits: int) -> np.ndarray:
    """(fits, nodes, nodes): +1 where two variables rise together, -1 where one falls, else 0.

    A Y–Y edge has a sign if no level of any Z reverses it. A Z–Y edge has one if no other Y
    reverses it within ±1. Edges to an unordered variable of three or more levels have none.
    """
    size = len(factors.variables)
    nodes = np.vstack([density_terms.fit, factors.node[density_terms.factors]])
    pair = nodes[1] < 0
    low = np.zeros((fits, size, size))
    low[tuple(nodes[[0, 2, 3]][:, pair])] = density_terms.value[pair]
    high = low.copy()
    (fit, z, one, other), value = nodes[:, ~pair], density_terms.value[~pair]
    # A discrete variable is at one level at a time, so it adds its extreme and not its sum.
    keys = np.ravel_multi_index((fit, z, one, other), (fits, size, size, size))
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    for bound, extreme, direction in ((low, np.minimum, -1), (high, np.maximum, 1)):
        shift = np.zeros(len(first))
        extreme.at(shift, group, value)
        np.add.at(bound, (fit[first], one[first], other[first]), shift)
        for y in (one, other):
            np.add.at(bound, (fit, z, y), direction * np.abs(value))
    signs = ((low >= 0) & (high > 0)).astype(np.int8) - ((high <= 0) & (low < 0))
    ordered = factors.levels <= 2
    return (signs + signs.transpose(0, 2, 1)) * np.outer(ordered, ordered)


def edge_table(factors: Factors, linked: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """One row for each edge of `linked`, with the entries of the matrices `columns`."""
    source, target = np.nonzero(np.triu(linked, 1))
    return pd.DataFrame(_edge_columns(factors, source, target, columns))


def weight_table(
    factors: Factors, linked: np.ndarray, weight: np.ndarray, sign: np.ndarray
) -> pd.DataFrame:
    """`edge_table` by weight."""
    source, target = _largest_first(linked, weight)
    matrices = {"weight": weight, "sign": sign.astype(int)}
    return pd.DataFrame(_edge_columns(factors, source, target, matrices))


def evidence_table(
    factors: Factors,
    linked: np.ndarray,
    strength: np.ndarray,
    sign: np.ndarray,
    **columns: np.ndarray,
) -> pd.DataFrame:
    """`edge_table` by strength, naming the level, or the top of the scale, that a sign is about."""
    source, target = _largest_first(linked, strength)
    table = describe_pairs(factors, source, target, strength[source, target], sign[source, target])
    rest = {name: matrix[source, target] for name, matrix in columns.items()}
    return pd.DataFrame(table | rest)


def describe_pairs(
    factors: Factors, source: np.ndarray, target: np.ndarray, strength: np.ndarray, sign: np.ndarray
) -> dict[str, Any]:
    """The columns source, target, kind, strength, sign and level, from arrays by pair."""
    first = _edge_columns(factors, source, target, {})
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


def _largest_first(linked: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    source, target = np.nonzero(np.triu(linked, 1))
    order = np.argsort(-size[source, target], kind="stable")
    return source[order], target[order]


def _edge_columns(
    factors: Factors, source: np.ndarray, target: np.ndarray, matrices: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    discrete = factors.categorical.astype(int)
    kind = np.array(["YY", "ZY", "ZZ"])[discrete[source] + discrete[target]]
    names = {"source": factors.names[source], "target": factors.names[target], "kind": kind}
    return names | {name: matrix[source, target] for name, matrix in matrices.items()}
