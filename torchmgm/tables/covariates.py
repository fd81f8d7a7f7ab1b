"""Covariates that others determine. They have no penalty, so nothing would settle their slopes."""

from collections.abc import Hashable, Sequence

import numpy as np

from .variables import Discrete, Variable

_ROUNDING = 1e-6  # of a column's variance. With less left, float32 cannot tell it from nothing.


def redundant_columns(values: np.ndarray) -> np.ndarray:
    """(…, columns): those of `values` (…, columns, rows) that are linear in the ones before."""
    centred = values - values.mean(-1, keepdims=True, dtype=float)
    left = centred @ centred.swapaxes(-1, -2)  # the products of what earlier columns leave
    floors = _ROUNDING * left.diagonal(axis1=-2, axis2=-1)
    redundant = np.zeros(floors.shape, bool)
    for place in range(floors.shape[-1]):
        own = left[..., place, :]
        redundant[..., place] = own[..., place] <= floors[..., place]
        slopes = own / np.where(redundant[..., place], np.inf, own[..., place])[..., None]
        left = left - own[..., :, None] * slopes[..., None, :]
    return redundant


def redundant_covariates(covariates: Sequence[Variable], cells: np.ndarray) -> list[Hashable]:
    """Those that can go without any loss, judged on the complete rows of their `cells`."""
    cells = cells[:, ~np.isnan(cells).any(0)]
    columns = {
        variable.name: own == np.arange(1, len(variable.levels))[:, None]
        if isinstance(variable, Discrete)
        else own[None]
        for variable, own in zip(covariates, cells, strict=True)
    }
    if len(columns) < 2 or cells.shape[1] <= sum(map(len, columns.values())):
        return []
    # A region that is named before its sites is found only from the other end.
    kept = list(columns)
    for _ in ("forwards", "backwards"):
        redundant = redundant_columns(np.vstack([columns[name] for name in kept], dtype=float))
        by_name = np.split(redundant, np.cumsum([len(columns[name]) for name in kept])[:-1])
        kept = [name for name, own in zip(kept, by_name, strict=True) if not own.all()][::-1]
        if not kept:  # the complete rows are too few to show anything
            return []
    return [name for name in columns if name not in kept]
