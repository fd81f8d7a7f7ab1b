"""Decide which continuous columns are better replaced by the normal scores of their ranks.

A heavy tail lets a few rows make or hide an edge, and skew bends relations that a regression takes
to be straight. But some skewed columns are straight in their own units, as a total cost is in its
parts, and ranks would bend those. So a heavy column keeps its units where they demonstrably predict
better, judged on the scale of ranks, where no single row counts for much.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..common.notices import quoted
from ..files.values import FEW_VALUES
from .closeness import MOST_COMPARED, closest_columns
from .table import Table
from .variables import Continuous, Count, Discrete

_HEAVY_KURTOSIS = 2.0  # in excess of the normal's; a t distribution of 7 degrees has it
_HEAVY_SKEW = 1.0  # a gamma distribution of shape 4 has it
_MOST_ROWS = 5000  # enough to compare two regressions
_ROWS_PER_PREDICTOR = 20
_MOST_PREDICTORS = 20
_RIDGE = 1e-9  # against duplicated columns
_CLEAR_GAIN = 3.0  # standard errors
_CELLS_AT_ONCE = 1 << 16  # of the predictors of several regressions; they stay in the cache


def heavy_columns(table: Table, kind: type = Continuous) -> np.ndarray:
    """(variables,): columns of this `kind` with heavy tails, or with many values and much skew."""
    heavy = np.array(
        [isinstance(v, kind) and getattr(v, "knots", None) is None for v in table.variables]
    )
    nodes, observed = np.flatnonzero(heavy), table.observed
    at_once = max(_CELLS_AT_ONCE // max(observed.shape[1], 1), 1)
    for start in range(0, len(nodes), at_once):
        some = nodes[start : start + at_once]
        if np.isnan((cells := observed[some]).sum()):
            heavy[some] = [_are_heavy(own[None, own == own])[0] for own in cells]  # NaN ≠ NaN
        else:
            heavy[some] = _are_heavy(cells)
    return heavy


def _are_heavy(values: np.ndarray) -> np.ndarray:
    """For each of `values` (columns, rows)."""
    rows = max(values.shape[1], 1)
    centred = values - values[:, :1]  # exactly 0 for a constant
    centred -= centred.sum(1, keepdims=True) / rows
    squares = centred * centred
    variance = squares.sum(1) / rows
    variance[variance == 0] = np.inf
    third, fourth = ((squares[:, None] @ x[..., None]).ravel() / rows for x in (centred, squares))
    heavy, skew = fourth / variance**2 > 3 + _HEAVY_KURTOSIS, np.abs(third) / variance**1.5
    for column in np.flatnonzero((skew > _HEAVY_SKEW) & ~heavy):
        heavy[column] = len(pd.unique(values[column])) > FEW_VALUES
    return heavy


def columns_to_rank(table: Table) -> np.ndarray:
    """(variables,): the heavy columns, less those that are needed in their own units."""
    heavy = heavy_columns(table)
    if not heavy.any():
        return heavy
    raw, node_of = _numbers(table.observed[:, :: -(-len(table.rows) // _MOST_ROWS)], table)
    ranked = raw.copy()
    ranked[heavy[node_of]] = _normal_scores(raw[heavy[node_of]])
    numeric = np.array([not isinstance(variable, Discrete) for variable in table.variables])
    targets = np.flatnonzero(numeric[node_of])
    if len(targets) > MOST_COMPARED:  # too many to regress them all
        targets = targets[table.rules.is_target(node_of[targets])]
    rows = raw.shape[1]
    most = int(np.clip(rows // _ROWS_PER_PREDICTOR, 1, min(_MOST_PREDICTORS, len(raw) - 1)))
    regressions = np.column_stack([targets, closest_columns(ranked, targets, most)])
    regressions = regressions[heavy[node_of[regressions]].any(1)]
    needed = np.zeros_like(heavy)
    at_once = max(_CELLS_AT_ONCE // (most * rows), 1)
    for start in range(0, len(regressions), at_once):
        needed[node_of[_needed_in_units(raw, ranked, regressions[start : start + at_once])]] = True
    return heavy & ~needed


def _needed_in_units(raw: np.ndarray, ranked: np.ndarray, regressions: np.ndarray) -> np.ndarray:
    """The targets that their own units predict clearly better, and their clear predictors.

    Each row of `regressions` is the place of a target, followed by those of its predictors.
    """
    targets, predictors = regressions[:, 0], regressions[:, 1:]
    rows = raw.shape[1]
    raw_slopes, raw_guesses = _least_squares(raw[regressions])
    _, ranked_guesses = _least_squares(ranked[regressions])
    all_scores = _normal_scores(np.vstack([raw[targets], raw_guesses, ranked_guesses]))
    wanted, *guessed = np.split(all_scores, 3)
    raw_errors, ranked_errors = (
        np.square(wanted - scores * (scores * wanted).mean(1, keepdims=True)) for scores in guessed
    )
    gain = ranked_errors - raw_errors
    better = gain.mean(1) > _CLEAR_GAIN * gain.std(1) / np.sqrt(rows)
    noise = (raw[targets] - raw_guesses).std(1, keepdims=True) / np.sqrt(rows)
    clear = np.abs(raw_slopes) > _CLEAR_GAIN * noise
    return np.r_[targets[better], predictors[better[:, None] & clear]]


def _least_squares(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and fitted values of the first of (regressions, columns, rows) on the others."""
    products = columns @ columns.swapaxes(1, 2)
    ridge = _RIDGE * columns.shape[2] * np.eye(columns.shape[1] - 1)
    slopes = np.linalg.solve(products[:, 1:, 1:] + ridge, products[:, 1:, :1]).swapaxes(1, 2)
    return slopes[:, 0], (slopes @ columns[:, 1:])[:, 0]


def _numbers(cells: np.ndarray, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Standardised numbers and indicators, with gaps at the mean, and the variable of each."""
    codes = [range(1, len(v.levels)) if isinstance(v, Discrete) else [0] for v in table.variables]
    node_of = np.repeat(np.arange(len(codes)), list(map(len, codes)))
    code = np.concatenate(codes)[:, None]
    own = cells[node_of]
    numbers = np.where(code > 0, own == code, own)
    if (gaps := np.isnan(own)).any():
        known = (~gaps).sum(1, keepdims=True).clip(min=1)
        means = np.where(gaps, 0, numbers).sum(1, keepdims=True) / known
        numbers = np.where(gaps, means, numbers)
    return _standardized(numbers), node_of


def _standardized(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(1, keepdims=True)
    spread = np.sqrt(np.einsum("ij,ij->i", centred, centred) / values.shape[1])
    return centred / np.maximum(spread, 1e-300)[:, None]


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """The standardised normal scores of each of `values` (columns, rows)."""
    columns, rows = values.shape
    order = (values.argsort(axis=1) + rows * np.arange(columns)[:, None]).ravel()
    ordered = values.take(order)
    begins_run = np.ones(values.size + 1, bool)  # of equal values; the last marks the end
    begins_run[1:-1] = ordered[1:] != ordered[:-1]
    begins_run[::rows] = True
    bounds = np.flatnonzero(begins_run)
    lengths = np.diff(bounds)
    # Tied values share the middle of their ranks, so twice a rank is a whole number.
    doubled_ranks = 2 * (bounds[:-1] % rows) + lengths
    scores = np.empty(values.size)
    scores[order] = _scores_of_doubled_ranks(rows).take(doubled_ranks).repeat(lengths)
    return _standardized(scores.reshape(columns, rows))


@lru_cache(maxsize=1)
def _scores_of_doubled_ranks(rows: int) -> np.ndarray:
    return ndtri(np.arange(2 * rows) / (2 * rows))


def with_ranks(table: Table, chosen: np.ndarray, standardize: bool) -> Table:
    """`table` with normal scores for the `chosen` (variables,). Decoding gives their own units."""
    variables = list(table.variables)
    cells = table.cells.copy()
    copies = None if table.imputations is None else table.imputations.copy()
    for node in np.flatnonzero(chosen):
        plain = variables[node]
        assert isinstance(plain, Continuous)
        # Ranked as they are coded, since decoding first could round two values into one.
        ranked = Continuous.of(plain.name, cells[node], table.weights, standardize, ranks=True)
        assert ranked.knots is not None
        for coded in (cells, *([] if copies is None else copies)):
            coded[node] = (np.interp(coded[node], *ranked.knots) - ranked.centre) / ranked.scale
        variables[node] = replace(
            ranked,
            knots=np.stack([plain.decode(ranked.knots[0]), ranked.knots[1]]),
            pseudocount=plain.pseudocount,
        )
    return replace(table, variables=tuple(variables), cells=cells, imputations=copies)


def without_ranks(table: Table) -> Table:
    """The inverse of `with_ranks`, up to each column's scale."""
    variables = list(table.variables)
    cells = table.cells.copy()
    copies = None if table.imputations is None else table.imputations.copy()
    for node, variable in enumerate(table.variables):
        if isinstance(variable, Continuous) and variable.knots is not None:
            plain = Continuous.of(
                variable.name, variable.knots[0], np.ones(variable.knots.shape[1]), True, False
            )
            for coded in (cells, *([] if copies is None else copies)):
                coded[node] = (variable.decode(coded[node]) - plain.centre) / plain.scale
            variables[node] = plain
    return replace(table, variables=tuple(variables), cells=cells, imputations=copies)


def with_counts_ranked(table: Table) -> Table:
    """For the tests alone: normal scores for the counts whose logarithms are still heavy."""
    if not any(isinstance(variable, Count) for variable in table.variables):
        return table
    heavy = heavy_columns(table, Count)
    cells = table.cells.copy()
    copies = None if table.imputations is None else table.imputations.copy()
    for coded in (cells, *([] if copies is None else copies)):
        for node in np.flatnonzero(heavy):  # one at a time, since a table can be very long
            coded[node] = _normal_scores(coded[node, None])
    return replace(table, cells=cells, imputations=copies)


def rank_notices(table: Table, chosen: np.ndarray) -> list[str]:
    """Say which columns were ranked."""
    names = quoted((table.variables[node].name for node in np.flatnonzero(chosen)), most=6)
    return [
        f"Used the ranks of {names}, for skew or heavy tails. Predictions stay in their units. "
        "To keep the values, use --no-ranks (ranks=False)."
    ]
