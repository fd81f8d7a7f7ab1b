"""Each variable given the others, by its own regression."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import gammaln, log_softmax, xlogy

from ..solver.smooth.poisson import LARGEST_LOG_RATE
from ..tables import Count
from .edges import precisions
from .factors import Factors
from .fitted_graphs import FittedGraphs

_BLOCK = 1 << 22  # elements of the design that are built at once
_FILLING_ROUNDS = 10  # cells that are missing together settle within a few


def linear_predictors(fits: FittedGraphs, cells: np.ndarray) -> np.ndarray:
    """(fits, factors, rows) for coded `cells`: NaN where a cell that the regression uses is."""
    factors, terms, size = fits.factors, fits.all_terms, fits.terms.factor_count
    keys, column = np.unique(terms.left * size + terms.right, return_inverse=True)
    left, right = np.divmod(keys, size)
    shape = (len(fits.estimates) * len(factors), len(keys))
    weights = sparse.csr_array(
        (terms.value, (terms.fit * len(factors) + terms.response, column)), shape
    )
    parts = []
    for block in np.array_split(cells, 1 + cells.shape[1] * len(keys) // _BLOCK, axis=1):
        values = fits.predictor_values(block)
        columns = values[right]
        columns[left > 0] *= values[left[left > 0]]
        parts.append(weights @ columns)
    return np.hstack(parts).reshape(len(fits.estimates), len(factors), -1)


def log_chances(fits: FittedGraphs, predictors: np.ndarray, node: int | np.integer) -> np.ndarray:
    """(fits, codes, rows) for a node with levels, from `predictors` (fits, factors, rows)."""
    with np.errstate(invalid="ignore"):
        return log_softmax(_log_odds(fits, predictors, node), axis=1)


def _log_odds(fits: FittedGraphs, predictors: np.ndarray, node: int | np.integer) -> np.ndarray:
    factors = fits.factors
    own = predictors[:, fits.factors.of_node(node)]
    if factors.scored[node]:
        scores = np.arange(factors.points(node))
        return fits.estimates.thresholds[:, node, scores, None] + scores[:, None] * own
    return np.concatenate([np.zeros_like(own[:, :1]), own], 1)


def _counts(factors: Factors) -> list[tuple[int, Count]]:
    return [(node, v) for node, v in enumerate(factors.variables) if isinstance(v, Count)]


def _rates(factors: Factors, predictors: np.ndarray, node: int) -> np.ndarray:
    """(fits, rows): a count's means, in its `unit`."""
    return np.exp(predictors[:, factors.first[node]].clip(-LARGEST_LOG_RATE, LARGEST_LOG_RATE))


def best_guesses(fits: FittedGraphs, cells: np.ndarray) -> np.ndarray:
    """One fit's coded guesses (nodes, rows) from `cells`: the mean, or the likeliest level."""
    factors, predictors = fits.factors, linear_predictors(fits, cells)
    guesses = predictors[0, factors.first]
    for node in np.flatnonzero(factors.categorical & factors.is_target):
        odds = _log_odds(fits, predictors, node)[0]
        guesses[node] = np.where(np.isnan(odds.sum(0)), np.nan, odds.argmax(0))
    for place, count in _counts(factors):
        guesses[place] = count.code(count.unit * _rates(factors, predictors, place)[0])
    guesses[~factors.is_target] = np.nan
    return guesses


def row_losses(fits: FittedGraphs, cells: np.ndarray) -> np.ndarray:
    """(fits, nodes, rows), for complete rows: squared errors and negative log-likelihoods.

    A count's is measured from that of a perfect fit, and is in its `unit`.
    """
    factors, predictors = fits.factors, linear_predictors(fits, cells)
    losses = np.square(predictors[:, factors.first] - cells[: len(factors.variables)])
    for node in np.flatnonzero(factors.categorical):
        chances = log_chances(fits, predictors, node)
        losses[:, node] = -chances[:, cells[node].astype(int), np.arange(cells.shape[1])]
    for place, count in _counts(factors):
        seen = count.decode(cells[place]) / count.unit
        rates = _rates(factors, predictors, place)
        losses[:, place] = rates - seen + xlogy(seen, seen / rates)
    return losses


def log_pseudo_likelihoods(fits: FittedGraphs, cells: np.ndarray) -> np.ndarray:
    """(rows,): the sum over targets of each one's conditional log-density, for one fit."""
    losses, precision = row_losses(fits, cells)[0], precisions(fits.estimates, fits.factors).T
    gaussian = (losses * precision + np.log(2 * np.pi / precision)) / 2
    for node, count in _counts(fits.factors):
        seen = count.decode(cells[node]).round()
        losses[node] = count.unit * losses[node] + seen - xlogy(seen, seen) + gammaln(seen + 1)
    return -np.where(fits.factors.normal[:, None], gaussian, losses)[fits.factors.is_target].sum(0)


def predictability(
    factors: Factors, cells: np.ndarray, guesses: np.ndarray, weights: np.ndarray
) -> pd.DataFrame:
    """Each target's R² or accuracy at `cells`, beside the best constant's. NaNs are skipped."""
    records = []
    for node in np.flatnonzero(factors.is_target):
        variable, guess = factors.variables[node], guesses[node]
        known = ~np.isnan(cells[node] + guess)
        truth = cells[node, known]
        guess = guess[known]
        share = weights[known] / weights[known].sum()
        if isinstance(variable, Count):
            truth = variable.decode(truth)
            guess = variable.decode(guess)
        if factors.categorical[node]:
            commonest = np.bincount(truth.astype(int), share, 1).max()
            records.append(("accuracy", share @ (truth == guess), commonest))
        else:
            variance = share @ np.square(truth - share @ truth)
            records.append(("R2", 1 - share @ np.square(truth - guess) / (variance or np.nan), 0.0))
    index = pd.Index(factors.names[factors.is_target], name="node", tupleize_cols=False)
    return pd.DataFrame(records, index, ["measure", "value", "baseline"])


def beyond_baseline(found: pd.DataFrame) -> np.ndarray:
    """`predictability` from 0, for guessing the mean or commonest level, to 1."""
    shares = (found["value"] - found["baseline"]) / (1 - found["baseline"])
    return np.nan_to_num(shares.to_numpy(float)).clip(0, 1)


def fill(fits: FittedGraphs, cells: np.ndarray) -> np.ndarray:
    """New rows with each target's missing cell at its best guess, and any other at 0."""
    nodes = len(fits.factors.variables)
    filled = np.nan_to_num(cells)
    missing = np.isnan(cells[:nodes])
    for _ in range(_FILLING_ROUNDS if missing.any() else 0):
        filled[:nodes] = np.where(missing, np.nan_to_num(best_guesses(fits, filled)), cells[:nodes])
    return filled
