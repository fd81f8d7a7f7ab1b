"""Fill missing cells from the node regressions."""

from dataclasses import replace

import numpy as np

from ..tables import Table
from .fitted_graphs import FittedGraphs
from .prediction import best_guesses, linear_predictors, log_chances
from .problems.regressions import NodeRegressions
from .problems.settings import Settings

_ROUNDS = 4
_SWEEPS = 3
_NOISE_LEVELS = 2.0  # the penalty of the imputing regressions, in standard errors


def impute(table: Table, settings: Settings) -> Table:
    """A complete table, by rounds of fitting and redrawing the missing cells.

    Cells are drawn from their conditional distributions and not set to the mean, which would make
    each an exact function of its neighbours and so link those neighbours. The seed is fixed.
    """
    missing = np.isnan(table.cells)
    if not missing.any():
        return table
    random, cells = np.random.default_rng(0), table.cells.copy()
    for column, gaps in zip(cells, missing, strict=True):
        chances = table.weights[~gaps] / table.weights[~gaps].sum()
        column[gaps] = random.choice(column[~gaps], gaps.sum(), p=chances)
    table = replace(table, cells=cells, gaps=missing)
    settings = replace(settings, calibrate=True, penalty="weighted")
    rho = 2 * _NOISE_LEVELS / np.sqrt(table.effective_rows)
    rows = np.flatnonzero(missing.any(0))
    for _ in range(_ROUNDS):
        regressions = NodeRegressions(table, settings)
        fits = regressions.read(regressions.walk().solve([rho]))
        for _ in range(_SWEEPS):
            cells[:, rows] = np.where(
                missing[:, rows], _draw(fits, cells[:, rows], random), cells[:, rows]
            )
    return table


def _draw(fits: FittedGraphs, cells: np.ndarray, random: np.random.Generator) -> np.ndarray:
    factors, predictors = fits.factors, linear_predictors(fits, cells)[0]
    noise = np.sqrt(fits.estimates.loss.T) * random.standard_normal(cells.shape)
    drawn = predictors[factors.first] + noise
    for node in np.flatnonzero(factors.levels):
        chances = log_chances(factors, predictors, node)
        drawn[node] = (chances + random.gumbel(size=chances.shape)).argmax(0)
    return drawn


def fill(fits: FittedGraphs, cells: np.ndarray) -> np.ndarray:
    """New rows with each missing cell at its best guess, for predicting from them."""
    missing, filled = np.isnan(cells), np.nan_to_num(cells)
    for _ in range(10 if missing.any() else 0):
        guesses = best_guesses(fits.factors, linear_predictors(fits, filled)[0])
        filled = np.where(missing, guesses, cells)
    return filled
