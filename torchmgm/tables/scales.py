"""Standardise some of a table's rows by themselves."""

from dataclasses import replace

import numpy as np

from .table import Table
from .variables import Continuous, Discrete


def numeric_columns(table: Table) -> np.ndarray:
    """(variables,): those that are not discrete, and that vary in these rows."""
    varying = np.fmax.reduce(table.cells, axis=1) > np.fmin.reduce(table.cells, axis=1)
    return varying & [not isinstance(variable, Discrete) for variable in table.variables]


def continuous_columns(table: Table) -> np.ndarray:
    """(variables,): the continuous ones among the `numeric_columns`."""
    return numeric_columns(table) & [isinstance(v, Continuous) for v in table.variables]


def standardized(table: Table, chosen: np.ndarray) -> Table:
    """With the `chosen` (variables,) standardised on these rows. Its cells no longer decode."""
    cells, own = table.cells.copy(), table.cells[chosen]
    if not np.isnan(own.sum()):  # the same, in a fifth of the time
        shares = table.weights / table.weights.sum()
        own -= (own @ shares)[:, None]
        own /= np.sqrt(np.square(own) @ shares)[:, None]
        cells[chosen] = own
        return replace(table, cells=cells)
    weights = table.weights * ~np.isnan(own)
    shares = weights / weights.sum(1, keepdims=True)
    own -= np.nansum(own * shares, 1, keepdims=True)
    cells[chosen] = own / np.sqrt(np.nansum(own * own * shares, 1, keepdims=True))
    return replace(table, cells=cells)
