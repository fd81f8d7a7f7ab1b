"""Each variable given the others, by its own regression."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import log_softmax

from .edges import precisions
from .factors import Factors
from .fitted_graphs import FittedGraphs

_BLOCK = 1 << 22  # elements of the design that are built at once


def linear_predictors(fits: FittedGraphs, cells: np.ndarray) -> np.ndarray:
    """(fits, factors, rows) for coded `cells`: NaN where a cell that the regression uses is."""
    factors, terms = fits.factors, fits.estimates.terms
    keys, column = np.unique(terms.left * len(factors) + terms.right, return_inverse=True)
    left, right = np.divmod(keys, len(factors))
    shape = (len(fits.estimates) * len(factors), len(keys))
    weights = sparse.csr_array(
        (terms.value, (terms.fit * len(factors) + terms.response, column)), shape
    )
    parts = []
    for block in np.array_split(cells, 1 + cells.shape[1] * len(keys) // _BLOCK, axis=1):
        values = factors.values(block) - fits.offsets[:, None]
        values[1:][np.isnan(block)[factors.node[1:]]] = np.nan
        parts.append(weights @ (values[left] * values[right]))
    return np.hstack(parts).reshape(len(fits.estimates), len(factors), -1)


def log_chances(factors: Factors, predictors: np.ndarray, node: int | np.integer) -> np.ndarray:
    """(…, codes, rows) for a discrete node, from `predictors` (…, factors, rows)."""
    own = predictors[..., factors.of_node(node), :]
    with np.errstate(invalid="ignore"):
        return log_softmax(np.concatenate([np.zeros_like(own[..., :1, :]), own], -2), axis=-2)


def best_guesses(factors: Factors, predictors: np.ndarray) -> np.ndarray:
    """Coded cells (nodes, rows): the mean, or the likeliest level. `predictors` are of one fit."""
    guesses = predictors[factors.first]
    for node in np.flatnonzero(factors.levels):
        chances = log_chances(factors, predictors, node)
        guesses[node] = np.where(np.isnan(chances[0]), np.nan, chances.argmax(0))
    return guesses


def row_losses(fits: FittedGraphs, cells: np.ndarray) -> np.ndarray:
    """(fits, nodes, rows): squared errors and negative log-likelihoods, for complete rows."""
    factors, predictors = fits.factors, linear_predictors(fits, cells)
    losses = np.square(predictors[:, factors.first] - cells)
    for node in np.flatnonzero(factors.levels):
        chances = log_chances(factors, predictors, node)
        losses[:, node] = -chances[:, cells[node].astype(int), np.arange(cells.shape[1])]
    return losses


def log_pseudo_likelihoods(fits: FittedGraphs, cells: np.ndarray) -> np.ndarray:
    """(rows,): the sum over nodes of each one's conditional log-density, for one fit."""
    losses, precision = row_losses(fits, cells)[0], precisions(fits.estimates, fits.factors).T
    gaussian = (losses * precision + np.log(2 * np.pi / precision)) / 2
    return -np.where(fits.factors.levels[:, None] > 0, losses, gaussian).sum(0)


def predictability(
    factors: Factors, cells: np.ndarray, guesses: np.ndarray, weights: np.ndarray
) -> pd.DataFrame:
    """R² or accuracy of `guesses` at `cells`, beside the best constant's. NaNs are skipped."""
    records = []
    for levels, truth, guess in zip(factors.levels, cells, guesses, strict=True):
        known = ~np.isnan(truth + guess)
        truth, guess, share = truth[known], guess[known], weights[known] / weights[known].sum()
        if levels:
            commonest = np.bincount(truth.astype(int), share, 1).max()
            records.append(("accuracy", share @ (truth == guess), commonest))
        else:
            variance = share @ np.square(truth - share @ truth)
            records.append(("R2", 1 - share @ np.square(truth - guess) / (variance or np.nan), 0.0))
    index = pd.Index(factors.names, name="node", tupleize_cols=False)
    return pd.DataFrame(records, index, ["measure", "value", "baseline"])


def fill(fits: FittedGraphs, cells: np.ndarray) -> np.ndarray:
    """New rows with each missing cell at its best guess, for predicting from them."""
    missing, filled = np.isnan(cells), np.nan_to_num(cells)
    for _ in range(10 if missing.any() else 0):
        guesses = best_guesses(fits.factors, linear_predictors(fits, filled)[0])
        filled = np.where(missing, guesses, cells)
    return filled
