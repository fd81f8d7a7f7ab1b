"""Predictions of continuous variables in their own units, from a graph's regressions.

Two things are added to those. A ranked variable's regression gives its median, and Duan's smearing
(1983) makes that a mean. And a graph is sparse and on ranks, while the best prediction may be
neither, so it is stacked with a ridge regression on all columns in their own units (Breiman, 1996).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..tables import Continuous, Table
from .factors import Factors
from .fitted_graphs import FittedGraphs
from .prediction import best_guesses, beyond_baseline, predictability

_MOST_ROWS = 4000  # enough for a mean, and for a ridge that only matters where rows are few
_SCORES = np.linspace(-4, 4, 65)  # where smeared means are kept, in deviations of a normal score
_RIDGES = np.geomspace(0.01, 1000, 8)  # on sums of squares of standardised columns
# A term that was chosen on the same rows flatters the fit about as much as this many fixed ones.
_COST_OF_CHOICE = 4.0
# Of all the ridge regressions, which are dense. Beyond it, graphs alone predict.
_MOST_SLOPES = 5e7
_LEAST_GAIN = 0.02  # of the squared error. For less, the neighbours alone predict a node.


class Ridges(NamedTuple):
    """The ridge regressions of the nodes that have a share for one."""

    nodes: np.ndarray
    shares: np.ndarray  # (nodes,): of the prediction
    slopes: np.ndarray  # (nodes, factors), in their own units, so the first is the intercept


@dataclass(frozen=True)
class Predictor:
    """Models from formats 1 and 2 have neither addition, and predict as they did."""

    fits: FittedGraphs
    smeared: np.ndarray | None = None  # (ranked nodes, _SCORES): the mean at each predicted score
    ridge: Ridges | None = None

    @classmethod
    def of(cls, fits: FittedGraphs, table: Table, stacked: bool) -> "Predictor":
        """For `fits` of `table`. Only if `stacked` may columns that are no neighbours count."""
        factors, ranked = fits.factors, _ranked(fits.factors)
        if not (ranked or (stacked and factors.normal[factors.is_target].any())):
            return cls(fits)
        rows = np.random.default_rng(0).permutation(len(table.rows))[:_MOST_ROWS]
        cells, shares = table.cells[:, rows], table.weights[rows] / table.weights[rows].sum()
        guesses = best_guesses(fits, cells)
        smeared = np.zeros((len(ranked), len(_SCORES)))
        for means, node in zip(smeared, ranked, strict=True):
            residuals = cells[node] - guesses[node]
            order = np.argsort(residuals)  # decoding is much faster in order
            scores = _SCORES[:, None] + residuals[order]
            means[:] = factors.variables[node].decode(scores) @ shares[order]
        predictor = cls(fits, smeared if ranked else None)
        if not stacked or factors.is_target.sum() * len(factors) > _MOST_SLOPES:
            return predictor
        plain = in_own_units(factors, cells)
        errors = (plain[: len(guesses)] - predictor._means(guesses))[
            factors.normal & factors.is_target
        ]
        return replace(predictor, ridge=_stack(fits, factors.values(plain), shares, errors))

    def guesses(self, cells: np.ndarray, plain: np.ndarray | None = None) -> np.ndarray:
        """(nodes, rows): continuous nodes' means in their own units, and the others' coded guesses.

        `plain` is `cells` with the continuous variables in their own units. It says more than they
        do where a ranked one is outside its fitted range.
        """
        factors = self.fits.factors
        means = self._means(best_guesses(self.fits, cells))
        if self.ridge is None:
            return means
        nodes, shares, slopes = self.ridge
        plain = in_own_units(factors, cells) if plain is None else plain
        gaps = np.isnan(plain)
        by_ridge = slopes @ factors.values(np.nan_to_num(plain))
        usable = gaps.sum(0) == gaps[nodes]  # a row that lacks another cell has the graph's guess
        means[nodes] += np.where(usable, shares[:, None] * (by_ridge - means[nodes]), 0)
        return means

    def coded_guesses(self, cells: np.ndarray) -> np.ndarray:
        """`guesses` on the scale of `cells`. A ranked node's is that of its own regression."""
        coded, variables = best_guesses(self.fits, cells), self.fits.factors.variables
        if self.ridge is not None:
            means = self.guesses(cells)
            for node in self.ridge.nodes:
                variable = variables[node]
                if isinstance(variable, Continuous) and variable.knots is None:
                    coded[node] = (means[node] - variable.centre) / variable.scale
        return coded

    def explained(self, table: Table) -> np.ndarray:
        """(nodes,): R², or the share of the commonest level's errors that is saved, on its rows."""
        rows = slice(None, None, -(-len(table.rows) // _MOST_ROWS))
        cells = table.cells[:, rows]
        guesses = best_guesses(self.fits, cells)
        found = predictability(self.fits.factors, cells, guesses, table.weights[rows])
        shares = np.zeros(self.fits.factors.node_count)
        shares[self.fits.factors.is_target] = beyond_baseline(found)
        return shares

    def _means(self, guesses: np.ndarray) -> np.ndarray:
        factors = self.fits.factors
        means = in_own_units(factors, guesses)
        if self.smeared is not None:
            for node, smeared in zip(_ranked(factors), self.smeared, strict=True):
                means[node] = np.interp(guesses[node], _SCORES, smeared)
        return means


def _ranked(factors: Factors) -> list[int]:
    variables = (
        (node, factors.variables[node]) for node in np.flatnonzero(factors.is_target).tolist()
    )
    return [node for node, v in variables if isinstance(v, Continuous) and v.knots is not None]


def in_own_units(factors: Factors, cells: np.ndarray) -> np.ndarray:
    """`cells` (nodes or columns, rows), with those of continuous variables decoded."""
    plain = cells.copy()
    for own, variable in zip(plain, factors.columns, strict=False):
        if isinstance(variable, Continuous):
            own[:] = variable.decode(own)
    return plain


def _stack(
    fits: FittedGraphs, values: np.ndarray, shares: np.ndarray, errors: np.ndarray
) -> Ridges | None:
    """The shares that minimise the left-out errors, given the graph's `errors` on its own rows."""
    factors, rows = fits.factors, len(shares)
    nodes, roots = np.flatnonzero(factors.normal & factors.is_target), np.sqrt(shares * rows)
    means = values @ shares
    units = np.abs(values - means[:, None]).max(1).clip(min=1e-300)  # so that no square overflows
    centred = (values - means[:, None]) / units[:, None] * roots
    spreads = np.sqrt(np.square(centred).mean(1))
    scales = np.where(spreads > 0, spreads, np.inf)
    scales[0] = np.inf
    targets = factors.first[nodes]
    slopes, by_ridge = _left_out_ridges(centred / scales[:, None], shares, targets)

    scales = scales * units
    responses = factors.node[fits.all_terms.response[fits.all_terms.right > 0]]
    spent = _COST_OF_CHOICE * np.bincount(responses, minlength=len(factors.variables))[nodes] + 1
    by_graph = errors * roots / (scales[targets] * (1 - spent / rows).clip(min=0.1))[:, None]
    apart = by_graph - by_ridge
    share = ((by_graph * apart).sum(1) / np.square(apart).sum(1).clip(min=1e-300)).clip(0, 1)
    stacked_error = np.square(by_graph - share[:, None] * apart).sum(1)
    kept = stacked_error < (1 - _LEAST_GAIN) * np.square(by_graph).sum(1)
    if not kept.any():
        return None
    slopes = slopes[kept]
    slopes *= scales[targets[kept], None]
    slopes /= scales
    slopes[:, 0] = means[targets[kept]] - slopes @ means
    return Ridges(nodes[kept], share[kept], slopes)


def _left_out_ridges(
    columns: np.ndarray, shares: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of each of `targets` on the other `columns`, and its leave-one-out errors.

    With P = (XᵀX + λI)⁻¹, the slopes of column j are −P_j / P_jj. So one decomposition gives every
    regression at every λ, and each takes the λ of its least error.
    """
    if len(columns) <= columns.shape[1]:
        squares, axes = np.linalg.eigh(columns @ columns.T)
    else:
        axes, singular, _ = np.linalg.svd(columns, full_matrices=False)
        squares = np.square(singular)
    scores, own_axes = axes.T @ columns, axes[targets]
    least, chosen = np.full(len(targets), np.inf), np.zeros(len(targets))
    errors = np.zeros((len(targets), columns.shape[1]))
    squared_scores = np.square(scores)
    for ridge in _RIDGES:
        inverse = 1 / (squares.clip(min=0) + ridge)
        diagonal = (np.square(own_axes) @ (inverse - 1 / ridge) + 1 / ridge)[:, None]
        residuals = (own_axes * inverse) @ scores / diagonal
        leverages = shares + inverse @ squared_scores - np.square(residuals) * diagonal
        left_out = residuals / (1 - leverages).clip(min=1e-9)
        total = np.square(left_out).sum(1)
        better = total < least
        least[better], chosen[better], errors[better] = total[better], ridge, left_out[better]
    ridges = chosen[:, None]
    slopes = (own_axes * (1 / (squares.clip(min=0) + ridges) - 1 / ridges)) @ axes.T  # rows of P
    own = np.arange(len(targets)), targets
    slopes /= -(slopes[own][:, None] + 1 / ridges)
    slopes[own] = 0
    return slopes, errors
