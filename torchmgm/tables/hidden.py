"""Causes that nobody recorded, and that move every column: the table's leading components."""

from dataclasses import replace

import numpy as np

from ..common.notices import count
from ..files.values import FEW_VALUES
from .table import Table
from .variables import Continuous, Discrete, Variable

FEWEST_COLUMNS = 50  # for the gaps between eigenvalues to mean something
_MOST_COMPONENTS = 20
_NOISE_VALUES = 5  # past the candidates, from which Onatski takes the usual gap
_ROWS_PER_COMPONENT = 4
# The share of the columns that a component must rest on, by its participation ratio. Normal
# loadings give a third. One module of related columns gives less, and is the graph's to show.
_LEAST_SPREAD = 0.2
_LEAST_SHARE = 0.2  # of the variance. A sparse graph's own hubs reach 0.15 on a hundred rows.
_ROWS_PER_COLUMN = 3  # with more, the table is not wide, and its components may be what is studied


def _decomposed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of centred `values` (columns, rows): the falling eigenvalues, and the leading axes."""
    wide = len(values) >= values.shape[1]
    squares, axes = np.linalg.eigh(
        np.asarray(values.T @ values if wide else values @ values.T, float)
    )
    squares, axes = squares[::-1].clip(min=0), axes.T[::-1]
    return squares, axes if wide else axes @ values / np.sqrt(squares[:, None]).clip(min=1e-12)


def hidden_components(values: np.ndarray) -> np.ndarray:
    """(components, rows), orthonormal, for standardised `values` (columns, rows).

    Their number is that of the last eigenvalue whose gap is twice the noise's (Onatski, 2010).
    """
    most = min(_MOST_COMPONENTS, min(values.shape) // _ROWS_PER_COMPONENT)
    if min(values.shape) <= most + _NOISE_VALUES:
        return values[:0]
    squares, axes = _decomposed(values)
    number = most
    for _ in range(most):
        noise = np.arange(number, number + _NOISE_VALUES)
        usual_gap = abs(np.polyfit(noise ** (2 / 3), squares[noise], 1)[0])
        wide_gaps = np.flatnonzero(-np.diff(squares[: most + 1]) >= 2 * usual_gap)
        number, before = int(wide_gaps.max(initial=-1)) + 1, number
        if number == before:
            break
    loadings = np.square(values @ axes[:number].T)
    spread = np.square(loadings.sum(0)) / (len(values) * np.square(loadings).sum(0)).clip(
        min=1e-300
    )
    return axes[: np.flatnonzero(spread >= _LEAST_SPREAD).max(initial=-1) + 1]


def _measured(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The continuous nodes that are no named target, their centred cells, and their deviations."""
    nodes = [n for n, variable in enumerate(table.nodes) if isinstance(variable, Continuous)]
    chosen = np.setdiff1d(nodes, table.rules.targets).astype(int)
    cells = table.cells[chosen]
    cells = np.nan_to_num(cells - np.nanmean(cells, axis=1, keepdims=True), copy=False)
    return chosen, cells, cells.std(1).clip(min=1e-300)


def with_hidden(table: Table, wanted: int | str) -> Table:
    """With `wanted` components as further covariates, or with as many as it shows for "auto"."""
    nodes, cells, deviations = _measured(table)
    cells /= deviations[:, None]
    if isinstance(wanted, str):
        scores = hidden_components(cells) if len(cells) else cells
    elif wanted > min(cells.shape) // 2:
        raise ValueError(
            f"hidden={wanted} is too many for {count(len(cells), 'continuous column')} in "
            f"{count(len(table.rows), 'row')}. It can be at most half of either."
        )
    else:
        scores = _decomposed(cells)[1][:wanted]
    # Loadings on the coded cells, which give a new row its scores too.
    slopes = scores @ cells.T
    slopes *= np.sqrt(len(table.rows)) / np.square(slopes).sum(1, keepdims=True)
    loadings = np.zeros((len(scores), len(table.nodes)))
    loadings[:, nodes] = slopes / deviations
    raw = loadings @ np.nan_to_num(table.cells[: len(table.nodes)])
    variables = [
        Continuous(f"hidden {number + 1}", float(own.mean()), loadings=weights)
        for number, (own, weights) in enumerate(zip(raw, loadings, strict=True))
    ]
    notices = [] if variables else ["No component moves most columns, so hidden='auto' held none."]
    return replace(
        table,
        variables=(*table.variables, *variables),
        cells=np.vstack([table.cells, raw - raw.mean(1, keepdims=True)]),
        covariates=table.covariates + len(variables),
        notices=(*table.notices, *notices),
    )


def hidden_notices(table: Table) -> list[str]:
    """Advice for a wide table of measurements, if something that is not held moves them all."""
    if len(table.nodes) < max(FEWEST_COLUMNS, len(table.rows) / _ROWS_PER_COLUMN):
        return []
    _, cells, deviations = _measured(table)
    varied = np.count_nonzero(np.diff(np.sort(cells)), axis=1) >= FEW_VALUES  # unlike ratings
    if varied.sum() < FEWEST_COLUMNS:
        return []
    cells = cells[varied] / deviations[varied, None]
    if table.covariates:
        covariates = zip(
            table.variables[len(table.nodes) :], table.cells[len(table.nodes) :], strict=True
        )
        held = np.vstack([as_numbers(variable, own) for variable, own in covariates])
        held -= held.mean(1, keepdims=True)
        cells -= cells @ np.linalg.pinv(held) @ held
    if not len(components := hidden_components(cells)):
        return []
    share = np.square(cells @ components.T).sum() / np.square(cells).sum()
    if share < _LEAST_SHARE:
        return []
    return [
        f"Most columns move together: {share:.0%} of their variance is in "
        f"{count(len(components), 'component')}. If that is a batch, a cell type or another cause "
        "that is not in the table, it makes false edges. To hold it fixed, add --hidden auto "
        "(hidden='auto')."
    ]


def as_numbers(variable: Variable, cells: np.ndarray) -> np.ndarray:
    """(columns, rows): its indicators, or else its cells, with 0 for a missing one."""
    if isinstance(variable, Discrete):
        return (cells == np.arange(1, len(variable.levels))[:, None]).astype(float)
    return np.nan_to_num(cells[None])
