"""A graph's strengths at points along a number: each point is a sample with kernel weights."""

from dataclasses import replace

import numpy as np

from ..common.host_memory import free_host_memory
from ..common.keys import as_matrices
from ..evidence.fitter import Fitter
from ..evidence.held import Held
from ..evidence.node_tests import test_nodes
from ..evidence.pair_tests import test_pairs
from ..evidence.pairs import Pairs
from ..evidence.samples import Kinds, Samples
from ..evidence.search import add_expansions
from ..evidence.strengths import as_strength
from ..model.coefficients import Failures
from ..model.factors import Factors
from ..model.problems.settings import Settings
from ..tables import Table
from .lagged import numbers_of

# Standard deviations of the kernel, as shares of the range. The widest weighs all rows nearly
# alike.
_BANDWIDTHS = np.geomspace(0.02, 1, 13)
_FOLDS = 5
_BINS = 50  # each as wide as the narrowest kernel
_RIDGE = 1.0  # in rows
_LEAST_WEIGHT = 1e-4  # lighter rows are left out of a point's sample
_FEWEST_ROWS = 30  # within one bandwidth of a point. Where rows are sparse, its kernel is wider.
_CELLS_AT_ONCE = 1 << 21  # more are no faster
_BYTES_PER_CELL = 400  # of free memory: a fit takes a quarter of that


def choose_bandwidth(
    table: Table,
    along: np.ndarray,
    graph: np.ndarray,
    nodes: np.ndarray,
    random: np.random.Generator,
) -> float:
    """The one at which the neighbours of `nodes` best predict them, by cross-validation."""
    values, variable = numbers_of(Factors.of(table), table.cells)
    values = (values - values.mean(0)) / values.std(0).clip(min=1e-12)
    values = (
        np.column_stack([values, np.ones(len(along))])
        * np.sqrt(table.weights / table.weights.mean())[:, None]
    )
    unit = np.arange(len(along)) if table.groups is None else table.groups
    fold = random.permutation(unit.max() + 1)[unit] % _FOLDS
    place = ((along - along.min()) / np.ptp(along) * _BINS).astype(int).clip(max=_BINS - 1)
    cell = fold * _BINS + place
    by_cell = np.split(np.argsort(cell), np.bincount(cell, minlength=_FOLDS * _BINS).cumsum()[:-1])
    distances = np.subtract.outer(np.arange(_BINS), np.arange(_BINS)) / _BINS
    kernels = np.exp(-0.5 * np.square(distances / _BANDWIDTHS[:, None, None]))

    losses = np.zeros(len(_BANDWIDTHS))
    for node in nodes:
        targets = np.flatnonzero(variable == node)
        sources = np.flatnonzero(np.isin(variable, np.flatnonzero(graph[node])))
        own, k = values[:, [-1, *sources, *targets]], len(sources) + 1
        held_out = np.array([own[rows].T @ own[rows] for rows in by_cell])
        held_out = held_out.reshape(_FOLDS, _BINS, *held_out.shape[1:])
        others = (held_out.sum(0) - held_out).reshape(_FOLDS, _BINS, -1)
        fitted = (kernels[:, None] @ others).reshape(-1, *held_out.shape)
        slopes = np.linalg.solve(fitted[..., :k, :k] + _RIDGE * np.eye(k), fitted[..., :k, k:])
        gained = slopes * (2 * held_out[..., :k, k:] - held_out[..., :k, :k] @ slopes)
        left = np.square(own[:, k:]).sum() - gained.reshape(len(losses), -1).sum(1)
        losses += len(targets) * np.log(left.clip(min=1e-12))
    widest_of_best = len(losses) - 1 - losses[::-1].argmin()
    return float(_BANDWIDTHS[widest_of_best] * np.ptp(along))


def strengths_at(
    table: Table,
    settings: Settings,
    kinds: Kinds,
    along: np.ndarray,
    points: np.ndarray,
    bandwidth: float,
    graph: np.ndarray,
) -> tuple[np.ndarray, Failures]:
    """(points, nodes, nodes): the signed strengths of the edges of `graph`. No sign counts as +."""
    parts, failures = [], Failures(np.zeros(len(graph), int), 0.0)
    pairs = Pairs.of(Factors.of(table), np.flatnonzero(np.triu(graph)))
    at_once = max(min(_CELLS_AT_ONCE, free_host_memory() // _BYTES_PER_CELL), 1)
    for some in np.array_split(
        points, min(1 + len(points) * table.cells.size // at_once, len(points))
    ):
        tables = [_around(table, along, point, bandwidth) for point in some]
        fitter = Fitter(Samples.of(tables, settings, kinds))
        edges = np.add.outer(np.arange(len(some)) * graph.size, pairs.keys).ravel()
        held = add_expansions(
            fitter, Held.only_known(fitter.samples.terms, len(some)).with_neighbours(edges)
        )
        tests = test_pairs(fitter.samples, test_nodes(fitter, held, pairs, outside=False))
        signs = np.where((pairs.factors.levels[pairs.ends] <= 2).all(0), tests.signs, 1)
        strengths = as_strength(tests.deviance, fitter.samples) * signs + 0.0
        parts.append(as_matrices(edges, strengths.ravel(), len(graph), len(some)))
        failures = failures.merge(fitter.failures)
    return np.concatenate(parts), failures


def _around(table: Table, along: np.ndarray, point: float, bandwidth: float) -> Table:
    distances = np.abs(along - point)
    enough = min(_FEWEST_ROWS, len(along) - 1)
    width = max(bandwidth, np.partition(distances, enough)[enough])
    kernel = np.exp(-0.5 * np.square(distances / width))
    near = np.flatnonzero(kernel > _LEAST_WEIGHT)
    return replace(table.completed(0), weights=table.weights * kernel, groups=None).take(near)
