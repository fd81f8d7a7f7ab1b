"""Draw rows from a conditional Gaussian density, exactly or by Gibbs sampling."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.special import softmax

from ..common.notices import listing, quoted
from ..model.parameters import Density
from ..tables import Count

_MOST_STATES = 1 << 16
_MOST_WORK = 1e11  # states · continuous³, where each state has its own K_z


class States(NamedTuple):
    """Every state of the discrete variables, with its probability and the mean of Y."""

    values: np.ndarray  # (factors, states), 0 for the continuous factors
    probability: np.ndarray  # (states,)
    mean: np.ndarray  # (continuous, states)


def sample(
    density: Density, rows: int, method: str, sweeps: int, random: np.random.Generator
) -> pd.DataFrame:
    """Independent rows, in the variables' own levels and units."""
    factors = density.factors
    _require_joint_counts(density)
    exact = can_list(density) if method == "auto" else method == "exact"
    values = _exact(density, rows, random) if exact else gibbs(density, rows, sweeps, random)
    columns = {}
    for node, variable in enumerate(factors.variables):
        own = factors.of_node(node)
        cells = factors.code[own] @ values[own] if factors.levels[node] else values[own][0]
        if isinstance(variable, Count):
            columns[variable.name] = random.poisson(
                variable.unit * np.exp(density.linear[own]), rows
            )
        else:
            columns[variable.name] = variable.decode(cells)
    return pd.DataFrame(columns)


def _require_joint_counts(density: Density) -> None:
    factors = density.factors
    counts = np.flatnonzero(factors.kinds == "count")
    if len(linked := counts[np.isin(factors.first[counts], density.triples)]):
        raise ValueError(
            f"These regressions describe no joint distribution, because the counts "
            f"{quoted(factors.names[linked])} have edges. A Poisson regression agrees with the "
            "others only if every dependence is negative and linear in the raw counts. The graph "
            "and the predictions do not need one. To sample, declare the counts ordinal."
        )


def _count(levels: np.ndarray) -> int:
    return math.prod(levels[levels > 0].tolist())


def _moderators(density: Density) -> np.ndarray:
    """The nodes that change K_z."""
    return np.unique(density.factors.node[density.products[0][0]])


def can_list(density: Density) -> bool:
    """Whether there are few enough discrete states to visit each."""
    levels, size = density.factors.levels, len(density.precision)
    matrices = _count(levels[_moderators(density)])
    ordinal = (density.factors.kinds == "ordinal").any()
    return not ordinal and _count(levels) <= _MOST_STATES and matrices * size**3 <= _MOST_WORK


def _all_states(density: Density, nodes: np.ndarray) -> np.ndarray:
    """Factor values for each joint state of `nodes`, with the others at 0."""
    levels = density.factors.levels
    cells = np.zeros((len(levels), _count(levels[nodes])))
    cells[nodes] = np.indices(levels[nodes].tolist()).reshape(len(nodes), cells.shape[1])
    return density.factors.values(cells)


def _by_precision(density: Density, values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The states of `values` that share a K_z, with its lower Cholesky factor."""
    moderating = np.r_[0, np.unique(density.products[0][0])]
    _, group = np.unique(values[moderating], axis=1, return_inverse=True)
    order = np.argsort(group.ravel(), kind="stable")
    for states in np.split(order, np.cumsum(np.bincount(group.ravel()))[:-1]):
        precision = density.precision_at(values[:, states[:1]])[0]
        try:
            root = np.linalg.cholesky(precision)
        except np.linalg.LinAlgError:
            raise ValueError(_indefinite(density, values[:, states[0]], precision)) from None
        yield states, root


def _indefinite(density: Density, state: np.ndarray, precision: np.ndarray) -> str:
    factors = density.factors
    raised = [factor for factor in np.unique(density.products[0][0]) if state[factor]]
    where = listing(f"{factors.names[factors.node[f]]}={factors.level(f)}" for f in raised)
    return (
        f"The precision matrix K_z is not positive definite at {where or 'the reference levels'} "
        f"(least eigenvalue {np.linalg.eigvalsh(precision)[0]:.3g}), so these parameters describe "
        "no joint distribution. Separate regressions do not guarantee one. Fit with a larger rho, "
        "with rule='min' or with interactions=False."
    )


def list_states(density: Density) -> States:
    """P_z ∝ det(K_z)^(−½) · exp(g_z + ½·h_zᵀ K_z⁻¹ h_z), and the mean K_z⁻¹ h_z."""
    factors = density.factors
    if not can_list(density):
        raise ValueError(
            "There are ordinal nodes, or too many discrete states to list. Use method='gibbs'."
        )
    values = _all_states(density, np.flatnonzero(factors.levels))
    field = density.pairwise @ values
    log_mass = density.linear @ values + (field * values).sum(0) / 2
    mean = (field + density.linear[:, None])[factors.continuous]
    for states, root in _by_precision(density, values):
        half = solve_triangular(root, mean[:, states], lower=True)
        log_mass[states] += np.square(half).sum(0) / 2 - np.log(root.diagonal()).sum()
        mean[:, states] = solve_triangular(root.T, half)
    return States(values, softmax(log_mass), mean)


def _exact(density: Density, rows: int, random: np.random.Generator) -> np.ndarray:
    states = list_states(density)
    drawn = random.choice(len(states.probability), rows, p=states.probability)
    values, mean = states.values[:, drawn], states.mean[:, drawn]
    noise = random.standard_normal(mean.shape)
    for chosen, root in _by_precision(density, values):
        mean[:, chosen] += solve_triangular(root.T, noise[:, chosen])
    values[density.factors.continuous] = mean
    return values


class _Update(NamedTuple):
    """Nodes of one kind that share no edge, and so can be drawn at once."""

    factors: np.ndarray  # (nodes, outputs)
    weights: sparse.csr_array  # (nodes * outputs, terms)
    pairs: np.ndarray  # (2, terms)


def _updates(density: Density) -> list[_Update]:
    factors, triples = density.factors, density.triples
    own, *pairs = np.concatenate([np.roll(triples, shift, axis=0) for shift in range(3)], axis=1)
    value = np.tile(density.value, 3)
    import networkx as nx

    graph = nx.empty_graph(len(factors.variables))
    linked = (own > 0) & (pairs[0] > 0)
    graph.add_edges_from(
        zip(factors.node[own[linked]], factors.node[pairs[0][linked]], strict=True)
    )
    classes: dict[tuple[int, str, int], list[int]] = {}
    for node, colour in sorted(nx.greedy_color(graph).items()):
        if factors.kinds[node] != "count":  # a count has no edges here, and is drawn by itself
            points = factors.points(node) if factors.categorical[node] else 0
            classes.setdefault((colour, factors.kinds[node], points), []).append(node)
    weights = sparse.csr_array((value, (own, np.arange(len(own)))), (len(factors), len(own)))
    updates = []
    for nodes in classes.values():
        drawn = factors.first[nodes, None] + np.arange(factors.widths[nodes[0]])
        terms = np.flatnonzero(np.isin(own, drawn))
        updates.append(_Update(drawn, weights[drawn.ravel()][:, terms], np.stack(pairs)[:, terms]))
    return updates


def gibbs(density: Density, rows: int, sweeps: int, random: np.random.Generator) -> np.ndarray:
    """One chain for each row, all advanced together."""
    factors, moderators = density.factors, _moderators(density)
    levels = factors.levels[:, None]
    values = factors.values(np.floor(random.random((len(levels), rows)) * levels))
    listed = _count(factors.levels[moderators]) * (len(density.precision) + 100) ** 3 <= _MOST_WORK
    _require_definite(density, _all_states(density, moderators) if listed else values[:, :200])
    variance = np.ones(len(factors))
    variance[factors.continuous] = 1 / density.precision
    updates = _updates(density)
    for _ in range(sweeps):
        for drawn, weights, (left, right) in updates:
            field = (weights @ (values[left] * values[right])).reshape(*drawn.shape, rows)
            field += density.linear[drawn, None]
            if factors.is_indicator[drawn[0, 0]]:
                values[drawn] = _draw_levels(field, random)
            elif factors.scored[(nodes := factors.node[drawn[:, 0]])[0]]:
                scores = np.arange(1, factors.points(nodes[0]))
                log_odds = (
                    density.thresholds[nodes[:, None], scores, None] + scores[:, None] * field
                )
                values[drawn] = (scores @ _draw_levels(log_odds, random))[:, None]
            else:
                noise = random.standard_normal(field.shape) * np.sqrt(variance[drawn, None])
                values[drawn] = field * variance[drawn, None] + noise
    if not listed:  # chains drift towards an indefinite state if there is one
        _require_definite(density, values[:, :200])
    return values


def _require_definite(density: Density, values: np.ndarray) -> None:
    for _ in _by_precision(density, values):
        pass


def _draw_levels(field: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Indicators (nodes, outputs, rows), from their log-odds against the reference."""
    chance = np.exp(field - (top := field.max(1, keepdims=True).clip(min=0)))
    upper = chance.cumsum(1)
    point = random.random(top.shape) * (upper[:, -1:] + np.exp(-top))
    return np.diff(point < upper, axis=1, prepend=False)
